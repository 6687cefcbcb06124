"""Where in space and time an entry of the state lies, in words."""

import numpy as np
from dolfinx import fem

from sisqo_pde.statement.elements import has_point_values, unmixed_parts


def positions(space: fem.FunctionSpace) -> np.ndarray:
    """Of all local entries. NaN for one that is no value at a point. Collective."""
    dofmap = space.dofmap
    count = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
    found = np.full((count, 3), np.nan)
    for part in unmixed_parts(space):
        own, entries = (part, np.arange(count)) if part is space else part.collapse()
        if has_point_values(own) and own.element.interpolation_ident:
            points = own.tabulate_dof_coordinates()
            found[np.ravel(entries)] = np.repeat(points, own.dofmap.index_map_bs, axis=0)
    return found[:, : space.mesh.geometry.dim]


def place(
    space: fem.FunctionSpace, entries: np.ndarray, times: np.ndarray | None, sizes: np.ndarray
) -> str:
    """Of the largest of `sizes`, which has one for each of `entries` at each time. Collective."""
    points, own = positions(space), (-np.inf, "")
    if len(sizes):
        step, entry = divmod(int(sizes.argmax()), len(entries))
        words = f"at ({', '.join(f'{x:.4g}' for x in points[entries[entry]].round(12) + 0)})"
        own = sizes.max(), words + ("" if times is None else f" at the time {times[step]:.10g}")
    return max(space.mesh.comm.allgather(own))[1]
