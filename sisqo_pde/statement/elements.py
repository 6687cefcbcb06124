"""What the entries of a Function mean: which are point values, and which node each belongs to."""

import basix
import numpy as np
from dolfinx import fem

from sisqo_pde.errors import InputError


def unmixed_parts[T: (fem.Function, fem.FunctionSpace)](whole: T) -> list[T]:
    """Views of the fields in a mixed Function or space, at any depth, or else itself."""
    element = whole.ufl_element()
    if not element.is_mixed:
        return [whole]
    return [part for i in range(element.num_sub_elements) for part in unmixed_parts(whole.sub(i))]


def entries_of(space: fem.FunctionSpace) -> np.ndarray:
    """Where a part's entries are among those of the whole Function. They may repeat."""
    block = space.dofmap.bs
    return (space.dofmap.list[..., None] * block + np.arange(block)).ravel()


def is_nodal(space: fem.FunctionSpace) -> bool:
    """Whether each entry is a value at a point. DOLFINx crashes if a mixed element is asked."""
    return not space.ufl_element().is_mixed and bool(space.element.interpolation_ident)


def has_point_values(space: fem.FunctionSpace) -> bool:
    """Whether the entries are values at points, or else enclose the values, as Bernstein's do."""
    variant = space.ufl_element().lagrange_variant
    return is_nodal(space) or variant == basix.LagrangeVariant.bernstein


def _on_vertices(space: fem.FunctionSpace) -> bool:
    vertices = len(basix.topology(space.mesh.basix_cell())[0])
    layout = space.dofmap.dof_layout
    return bool(layout.num_dofs == vertices and len(layout.entity_dofs(0, 0)) == 1)


def node_coordinates(space: fem.FunctionSpace) -> np.ndarray:
    """Like `tabulate_dof_coordinates`, in a fifth of its time for degree 1."""
    if not (is_nodal(space) and _on_vertices(space)):
        return np.asarray(space.tabulate_dof_coordinates())
    geometry, nodes, index_map = space.mesh.geometry, space.dofmap.list, space.dofmap.index_map
    order = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    order[nodes] = geometry.dofmaps[0][:, : nodes.shape[1]]
    return np.asarray(geometry.x.take(order, axis=0))


def in_input_order(space: fem.FunctionSpace, values: np.ndarray, name: str) -> np.ndarray:
    """The entries, ghosts included, from a value per node or per cell of the input mesh."""
    mesh, nodes = space.mesh, space.dofmap.list
    vertices, on_vertices = nodes.shape[1], _on_vertices(space)
    advice = "Give a function of the coordinates, or field_from_array with grid, image or points."
    plain = has_point_values(space) and not space.ufl_element().is_symmetric
    if not (plain and (on_vertices or nodes.shape[1] == 1)):
        raise InputError(
            f"{name} has the shape {values.shape}, and the field's values have the shape "
            f"{tuple(space.value_shape)}. An array can fill a continuous degree-1 field (a value "
            "per mesh node) or a piecewise constant one (a value per cell), not "
            f"{space.ufl_element()}. {advice}"
        )
    index_map = space.dofmap.index_map
    order = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    if on_vertices:
        order[nodes] = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][:, :vertices]]
        # A file may have nodes that no cell uses.
        count = getattr(mesh, "input_node_count", mesh.geometry.index_map().size_global)
    try:
        cells = mesh.topology.original_cell_index
    except RuntimeError:  # a submesh has none
        if not on_vertices or order.max(initial=0) >= count:
            raise InputError(
                f"{name} is for a field on part of the mesh, which has no input order. {advice}"
            ) from None
    if not on_vertices:
        order[nodes[:, 0]], count = cells[: len(nodes)], index_map.size_global
    if values.shape != (shape := (count, *space.value_shape)):
        raise InputError(
            f"{name} needs the shape {shape}, not {values.shape}: a value per "
            f"{'node' if on_vertices else 'cell'} of the input mesh. {advice}"
        )
    return values[order].ravel()
