"""Where a control lives: on the domain, on part of it, on facets, or as a few scalars."""

from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from sisqo_pde.errors import InputError
from sisqo_pde.process.communicators import zero_vector_like
from sisqo_pde.statement import analysis
from sisqo_pde.statement.displacement import Displacement


class SubmeshControl(fem.Function):
    """A function on its own mesh. `measure` integrates over that mesh."""

    entity_map: mesh.EntityMap
    measure: ufl.Measure


class MappedControl(fem.Function):
    """It holds the unknowns, and the forms may also use `field`.

    Its ControlSpace has the linear map that takes the one to the other.
    """

    field: fem.Function


class FilteredControl(MappedControl):
    """It is its own `field`, so users and files never see its unknowns."""

    def with_values(self, values: la.Vector, name: str) -> Self:
        raise NotImplementedError


def empty_like(like: Any, name: str = "f") -> Any:
    """A new Function in the same space, or an array of the shape of a Constant or an array."""
    if not isinstance(like, fem.Function):
        return np.zeros(np.shape(getattr(like, "value", like)))
    if isinstance(like, Displacement | FilteredControl):
        return like.with_values(zero_vector_like(like.x), name)
    if not isinstance(like, SubmeshControl):
        return fem.Function(like.function_space, zero_vector_like(like.x), name)
    new = SubmeshControl(like.function_space, zero_vector_like(like.x), name)
    new.entity_map, new.measure = like.entity_map, like.measure
    return new


def control_on(
    measure: ufl.Measure, degree: int = 1, shape: tuple[int, ...] = ()
) -> SubmeshControl:
    """Make a control with unknowns only on some cells or boundary facets. Collective.

    Args:
        measure: Such as `dx(tag)` or `ds(tag)`. It must know its mesh. Use it in the residual too.
        degree: Of the Lagrange element. 0 is piecewise constant.
        shape: `(2,)` gives a vector.

    Returns:
        A Function on a submesh. Integrate terms with its gradient over its `.measure`.

    Raises:
        InputError: The measure is empty or of another kind, or the degree is no whole number.
    """
    if not isinstance(measure, ufl.Measure) or measure.ufl_domain() is None:
        raise InputError("control_on takes a measure that knows its mesh, such as ufl.ds(mesh).")
    if measure.integral_type() not in ("cell", "exterior_facet"):
        raise InputError("control_on takes a measure of cells (dx) or of boundary facets (ds).")
    if not isinstance(degree, int) or degree < 0:
        raise InputError(f"The degree of a control is a whole number from 0 on, not {degree!r}.")
    probe = 1 * measure
    analysis.check_tags(probe, "control")
    domain = measure.ufl_domain()
    parent = mesh.Mesh(domain.ufl_cargo(), domain)
    dim, entities = entities_of(parent, probe)
    if parent.comm.allreduce(len(entities)) == 0:
        raise InputError("The measure of the control holds no facet of the boundary.")
    submesh, entity_map, *_ = mesh.create_submesh(parent, dim, entities.astype(np.int32))
    element = ("Lagrange" if degree else "DG", degree, shape or None)
    control = SubmeshControl(fem.functionspace(submesh, element), name="control")
    control.entity_map, control.measure = entity_map, ufl.dx(submesh)
    return control


def entities_of(parent: mesh.Mesh, form: ufl.Form) -> tuple[int, np.ndarray]:
    """The dimension and the numbers of the cells or boundary facets that one measure covers."""
    topology, first = parent.topology, form.integrals()[0]
    on_cells = first.integral_type() == "cell"
    dim = topology.dim if on_cells else topology.dim - 1
    topology.create_connectivity(dim, topology.dim)
    index_map = topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    if not on_cells:
        entities = mesh.exterior_facet_indices(topology)
    if tags := [tag for integral in form.integrals() for tag in analysis.tags_of(integral)]:
        data = first.subdomain_data()
        entities = np.intersect1d(entities, data.indices[np.isin(data.values, tags)])
    return dim, entities


def check_reach(control: SubmeshControl, form: ufl.Form, parent: mesh.Mesh) -> None:
    """Refuse an integral of the control over a region where it does not live."""
    topology = control.function_space.mesh.topology
    index_map = topology.index_map(topology.dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    own = control.entity_map.sub_topology_to_topology(cells, False)
    for integral in form.integrals():
        alone, kind = ufl.Form([integral]), integral.integral_type()
        if integral.ufl_domain() != parent.ufl_domain() or control not in alone.coefficients():
            continue
        if kind in ("cell", "exterior_facet"):
            dim, entities = entities_of(parent, alone)
            beyond = dim > topology.dim or (
                dim == topology.dim and not np.isin(entities, own).all()
            )
            if parent.comm.allreduce(int(beyond)):
                raise InputError(
                    "The control is integrated over a larger region than it lives on. Use the "
                    "measure that control_on was given, or the control's .measure."
                )
