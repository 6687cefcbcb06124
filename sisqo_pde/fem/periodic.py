"""Tie the entries of a state at the nodes that a periodic condition identifies.

All ranks learn the nodes of the boundary, once.
"""

from itertools import count

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sisqo_pde.errors import InputError
from sisqo_pde.fem.components import ScalarSpaces
from sisqo_pde.fem.matrices import selection
from sisqo_pde.fem.unknowns import owned_size

_NEAR = 1e-8  # of the size of the mesh


def _gathered(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.allgather(values))


def _images(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def _matches(points: np.ndarray, matrix: np.ndarray, near: float) -> np.ndarray:
    """For each point, that at its image, or -1."""
    distances, found = KDTree(points).query(_images(matrix, points), distance_upper_bound=near)
    return np.where(np.isfinite(distances), found, -1)


def _paired_facets(
    domain: mesh.Mesh, facets: np.ndarray, maps: list[np.ndarray]
) -> tuple[list[np.ndarray], float]:
    """Those of this rank that each map joins, and the distance at which two points are one."""
    comm, dim = domain.comm, domain.topology.dim
    points = _gathered(comm, mesh.compute_midpoints(domain, dim - 1, facets))
    near, first = _NEAR * np.ptp(points, axis=0).max(), comm.exscan(len(facets)) or 0
    tree, paired = geometry.bb_tree(domain, dim, padding=near), []
    for number, matrix in zip(count(), maps):
        found = _matches(points, matrix, near)
        images = _images(matrix, points[found < 0])
        candidates = geometry.compute_collisions_points(tree, images)
        inside = np.diff(geometry.compute_colliding_cells(domain, candidates, images).offsets) > 0
        if (stray := comm.allreduce(inside.astype(int)) > 0).any():
            raise InputError(
                f"Period {number} takes a facet of the boundary to "
                f"{tuple(images[stray][0, : domain.geometry.dim].round(9).tolist())}, which is in "
                "the mesh but is no such facet. The two sides need matching meshes."
            )
        if not (found >= 0).any():
            raise InputError(f"Period {number} takes no part of the boundary to another one.")
        joined = found >= 0
        joined[found[found >= 0]] = True
        paired.append(facets[joined[first : first + len(facets)]])
    return paired, near


def ties(
    space: fem.FunctionSpace, maps: list[np.ndarray], is_free: np.ndarray, spaces: ScalarSpaces
) -> tuple[PETSc.Mat, np.ndarray]:
    """The matrix that copies each entry from the one that it follows, and which follow another.

    Nodes that are tied follow a Dirichlet one among them, or else the first by its coordinates.
    """
    domain, components = space.mesh, spaces.components(space)
    if not any(component.space.ufl_element() in ufl.H1 for component in components):
        raise InputError("Periodic conditions need a state of continuous Lagrange elements.")
    if space.value_size > 1 and any(abs(m[:3, :3] - np.eye(3)).max() > _NEAR for m in maps):
        raise InputError("A periodic condition with a rotation is for a scalar state only.")
    comm, dim, size = domain.comm, domain.topology.dim, owned_size(space)
    domain.topology.create_connectivity(dim - 1, dim)
    paired, near = _paired_facets(domain, mesh.exterior_facet_indices(domain.topology), maps)
    own = (comm.exscan(size) or 0) + np.arange(size)
    sources = own.copy()
    for scalar, entries, _ in components:
        nodes = fem.locate_dofs_topological(scalar, dim - 1, np.unique(np.concatenate(paired)))
        nodes = nodes[nodes < owned_size(scalar)]
        here, first = entries[nodes], comm.exscan(len(nodes)) or 0
        points = _gathered(comm, scalar.tabulate_dof_coordinates()[nodes])
        if not len(points):  # a discontinuous pressure
            continue
        numbers, free = _gathered(comm, own[here]), _gathered(comm, is_free[here])
        found = np.concatenate([_matches(points, matrix, near) for matrix in maps])
        pairs = np.flatnonzero(found >= 0) % len(points), found[found >= 0]
        links = sparse.coo_array((np.ones(len(pairs[0])), pairs), (len(points),) * 2)
        groups = connected_components(links, directed=False)[1]
        order = np.lexsort([*np.round(points / near / 100).T, free])
        leaders = order[np.unique(groups[order], return_index=True)[1]]
        followed = np.where(free, numbers[leaders[groups]], numbers)
        sources[here] = followed[first : first + len(nodes)]
    whole = size, comm.allreduce(size)
    return selection(comm, size, whole, np.arange(size), sources), sources != own
