"""The nodes of a Density that stay solid or void."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem, la

from sisqo_pde.errors import InputError
from sisqo_pde.process.parallel import together
from sisqo_pde.statement import analysis
from sisqo_pde.statement.controls import entities_of

type Region = ufl.Measure | Callable[[np.ndarray], np.ndarray]
type Regions = Region | Sequence[Region]


def nodes_in(space: fem.FunctionSpace, regions: Regions, role: str) -> np.ndarray:
    """Which nodes of this rank, ghosts included, lie in any of them. Collective."""
    marks = la.vector(space.dofmap.index_map)
    for region in regions if isinstance(regions, list | tuple) else [regions]:
        nodes = _nodes(space, region, role)
        if not space.mesh.comm.allreduce(len(nodes)):
            raise InputError(f"A {role} region of the Density holds no node of the mesh.")
        marks.array[nodes] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return np.asarray(marks.array > 0)


def _nodes(space: fem.FunctionSpace, region: object, role: str) -> np.ndarray:
    domain = space.mesh
    if isinstance(region, ufl.Measure) and region.integral_type() in ("cell", "exterior_facet"):
        if region.ufl_domain() != domain.ufl_domain():
            raise InputError(f"The {role} measure of a Density must know the Density's mesh.")
        analysis.check_tags(1 * region, f"{role} region")
        dim, entities = entities_of(domain, 1 * region)
        return np.asarray(fem.locate_dofs_topological(space, dim, entities.astype(np.int32)))
    if isinstance(region, ufl.Measure | ufl.core.expr.Expr) or not callable(region):
        raise InputError(
            f"The {role} region of a Density is a measure such as dx(2) or ds(3), a function of "
            f"x, or a list of those. It is not {region!s:.40}."
        )
    points = space.tabulate_dof_coordinates()
    with together(domain.comm):
        inside = np.asarray(region(points.T))
        if inside.dtype != bool or inside.shape != (len(points),):
            raise InputError(f"The {role} function must give True or False for each point.")
    return np.flatnonzero(inside)
