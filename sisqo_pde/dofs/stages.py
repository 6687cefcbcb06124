"""The fields of a mixed state in an order in which each needs only those before it."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.dofs.flow import Part
from sisqo_pde.dofs.unknowns import Unknown, owned_size
from sisqo_pde.linalg.scales import Parts, noise_like


class Stage(NamedTuple):
    """Fields that depend on each other, as unknowns of their own and as a part of the state's."""

    fields: tuple[int, ...]
    unknown: Unknown
    part: Part


def stages(state: Unknown, matrix: PETSc.Mat) -> list[Stage]:
    """The diagonal blocks of the block triangular form. Empty if there is only one. Collective."""
    if len(state.fields) < 2:
        return []
    noise, fields = noise_like(matrix.createVecRight()), Parts(state.comm, state.fields)
    images = (matrix @ state.vector(mask * noise.array_r) for mask in state.fields)
    reads = np.array([fields.largest(image.array_r) != 0 for image in images]).T
    needs = np.linalg.matrix_power(reads | np.eye(len(reads), dtype=bool), len(reads))
    present = np.flatnonzero(fields.largest(noise.array_r))
    groups = {tuple(map(int, np.flatnonzero(needs[i] & needs[:, i]))) for i in present}
    order = sorted(groups, key=lambda group: (needs[group[0]].sum(), group))
    return [_stage(state, group) for group in order] if len(order) > 1 else []


def _stage(state: Unknown, fields: tuple[int, ...]) -> Stage:
    if (Stage, fields) not in state.kept:
        places = np.full(owned_size(state.space), -1)
        inside = np.any([state.fields[i] for i in fields], axis=0)
        places[state.free[inside]] = np.flatnonzero(inside)
        if len(fields) == 1:  # in its own space, a vector field has its block size
            space, entries = state.space.sub(fields[0]).collapse()
            places = places[np.ravel(entries)[: owned_size(space)]]
            unknown = Unknown(fem.Function(space), places >= 0)
        else:
            unknown = Unknown(state.function, places >= 0, state.ties)
        unknown.scalar_spaces = state.scalar_spaces
        part = Part(state, places[places >= 0])
        part.indices.setBlockSize(unknown.block_size)
        state.kept[Stage, fields] = Stage(fields, unknown, part)
    found: Stage = state.kept[Stage, fields]
    return found
