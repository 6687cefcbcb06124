"""Meshes that a box lattice does not fit: graded, slit, and unstructured."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh

import sisqo_pde as sp


def graded(cells: int) -> mesh.Mesh:
    """The unit square, with cells that shrink toward a corner in both directions alike."""
    square = sp.unit_mesh(cells)
    square.geometry.x[:] *= square.geometry.x.max(axis=1, keepdims=True) ** 2
    return square


def slit(cells: int) -> mesh.Mesh:
    """The unit square without one row of cells, from x = 0.25 to its right edge."""
    square = sp.unit_mesh(cells, 2, MPI.COMM_SELF)
    points, triangles = square.geometry.x[:, :2], square.geometry.dofmaps[0]
    x, y = points[triangles].mean(axis=1).T
    kept = triangles[(x < 0.25) | (np.floor(y * cells) != cells // 2)].astype(np.int64)
    given = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return mesh.create_mesh(MPI.COMM_WORLD, kept[given], element, points[given])


def unstructured_cube(cells: int) -> mesh.Mesh:
    """By Gmsh, with about as many nodes as a cube of so many cells per side. On one rank."""
    import gmsh

    with tempfile.TemporaryDirectory() as folder:
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        for end in "Min", "Max":
            gmsh.option.setNumber(f"Mesh.MeshSize{end}", 1 / cells)
        gmsh.model.mesh.generate(3)
        gmsh.write(file := str(Path(folder, "cube.msh")))
        gmsh.finalize()
        return sp.read_mesh(file).mesh
