"""Name each value of a DOLFINx Function by a 64-bit key that no partition changes.

A key is a hash of where the value lives: the coordinates of the cell's vertices, weighted by the
node's position among them. This needs no numbering, so it holds on submeshes and refined meshes
too. Stored files depend on every detail here; a change needs a new format version.
"""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from sisqo_pde.errors import InputError
from sisqo_pde.io.storage.exchange import has_duplicates


class FieldKeys:
    """The keys of the values that this rank owns in `space`, and access to those values."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space = space
        self.comm = space.mesh.comm
        self._cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
        self._owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        # Values that are not point values (Raviart-Thomas, say) are kept cell by cell.
        self.nodal = all(leaf.element.interpolation_ident for leaf in _leaves(space))
        # Only the input numbering tells apart vertices that coincide, as along a crack.
        for numbered in (False, True):
            vertices = _vertex_hashes(space.mesh, numbered)
            self.keys = self._node_keys(vertices) if self.nodal else self._cell_keys(vertices)
            if not has_duplicates(self.comm, self.keys):
                break
        else:
            raise InputError(f"A field of {space.ufl_element()} cannot be stored on this mesh.")
        cells = _mix(vertices[: self._cells].sum(axis=1))
        self.description = {
            "element": [_element_name(leaf) for leaf in _leaves(space)],
            "cells": self.comm.allreduce(self._cells),
            "mesh": f"{self.comm.allreduce(int(cells.sum())) % 2**64:016x}",
        }

    def values(self, function: fem.Function) -> np.ndarray:
        if self.nodal:
            return function.x.array[: self._owned]
        function.x.scatter_forward()
        parts = []
        # Leaf by leaf, since DOLFINx cannot transform a mixed element's values.
        for leaf in _leaves(self.space):
            parts.append(function.x.array[leaf.dofmap.list[: self._cells].ravel()])
            if leaf.element.needs_dof_transformations:
                leaf.element.Tt_apply(parts[-1], self._orientations(), 1)
        return np.concatenate(parts)

    def assign(self, function: fem.Function, values: np.ndarray) -> None:
        if self.nodal:
            function.x.array[: self._owned] = values
        else:
            for leaf in _leaves(self.space):
                dofs = leaf.dofmap.list[: self._cells].ravel()
                part, values = values[: len(dofs)].copy(), values[len(dofs) :]
                if leaf.element.needs_dof_transformations:
                    leaf.element.Tt_inv_apply(part, self._orientations(), 1)
                function.x.array[dofs] = part
        function.x.scatter_forward()

    def uniforms(self, rng: np.random.Generator) -> np.ndarray:
        """An independent number in (0, 1) for each key."""
        bits = _mix(self.keys + rng.integers(2**64, dtype=np.uint64))
        return ((bits >> 12) + 0.5) / 2.0**52

    def _node_keys(self, vertices: np.ndarray) -> np.ndarray:
        index_map = self.space.dofmap.index_map
        size = (index_map.size_local + index_map.num_ghosts) * self.space.dofmap.index_map_bs
        keys = np.zeros(size, dtype=np.uint64)
        cell = self.space.mesh.basix_cell()
        linear = (
            basix.create_element(basix.ElementFamily.P, cell, 1) if vertices.shape[1] > 1 else None
        )
        for component, leaf in enumerate(_leaves(self.space)):
            points, dofs = leaf.element.interpolation_points, leaf.dofmap.list
            weights = (
                linear.tabulate(0, points)[0, :, :, 0] if linear else np.ones((len(points), 1))
            )
            weights = np.rint(np.abs(weights) * 2**20).astype(np.uint64)
            interior = leaf.dofmap.dof_layout.entity_dofs(self.space.mesh.topology.dim, 0)
            for node, weight in enumerate(weights):
                # Discontinuous nodes can lie on a facet, so their whole cell takes part.
                used = weight + 1 if node in interior else weight
                place = _mix(vertices[:, used > 0] + used[used > 0]).sum(axis=1)
                keys[dofs[:, node]] = _mix(place + np.uint64(component))
        return keys[: self._owned]

    def _cell_keys(self, vertices: np.ndarray) -> np.ndarray:
        cells, keys = _chain(vertices[: self._cells]), []
        for leaf in _leaves(self.space):
            cells = _mix(cells)
            places = np.arange(leaf.dofmap.list.shape[1], dtype=np.uint64)
            keys.append(_mix(cells[:, None] + places).ravel())
        return np.concatenate(keys)

    def _orientations(self) -> np.ndarray:
        self.space.mesh.topology.create_entity_permutations()
        return self.space.mesh.topology.get_cell_permutation_info()[: self._cells]


def _leaves(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if space.num_sub_spaces == 0:
        yield space
    for index in range(space.num_sub_spaces):
        yield from _leaves(space.sub(index))


def _element_name(leaf: fem.FunctionSpace) -> str:
    element = leaf.ufl_element()
    kind = "discontinuous " if getattr(element, "discontinuous", False) else ""
    return f"{kind}{element.family_name} {element.degree}"


def _vertex_hashes(mesh: Mesh, numbered: bool) -> np.ndarray:
    """One row per local or ghost cell, one hash per vertex of it."""
    # Adding zero turns -0.0 into 0.0.
    nodes = _chain((mesh.geometry.x.astype(np.float64) + 0.0).view(np.uint64))
    if numbered:
        nodes = _mix(nodes + mesh.geometry.input_global_indices.astype(np.uint64))
    corners = len(basix.topology(mesh.basix_cell())[0])
    return nodes[mesh.geometry.dofmaps[0][:, :corners]]


def _chain(rows: np.ndarray) -> np.ndarray:
    """Hash each row, in its order."""
    hashes = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T:
        hashes = _mix(hashes + column)
    return hashes


def _mix(bits: np.ndarray) -> np.ndarray:
    """One step of SplitMix64 (Steele, Lea and Flood), with Stafford's constants."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)
