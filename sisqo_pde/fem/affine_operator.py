"""The entries of an operator that is affine in some inputs, as a sparse map of their values.

The map is read off a few assemblies. Values that never meet in a row of the operator share one, as
in the estimation of a sparse Jacobian (Curtis, Powell and Reid, 1974).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from sisqo_pde.dofs.patterns import compressed_rows
from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.statement.terminals import Terminal, storage

# Beside so large an input the constant part is below rounding, whatever the units are.
_HUGE = 2.0**300

type Inputs = Mapping[Terminal, np.ndarray | float]


class AffineOperator:
    """On one rank. `assemble` takes values of the `inputs` to a matrix of one pattern.

    Its forms must be over cells and exterior facets of the state's mesh, which the inputs are on.
    """

    def __init__(
        self, assemble: Callable[[Inputs], PETSc.Mat], inputs: Sequence[Terminal], state: Unknown
    ) -> None:
        self._inputs, zero = inputs, {given: np.zeros(storage(given).shape) for given in inputs}
        starts, _, self._constant = compressed_rows(assemble(zero))
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self._slopes = []
        for given in inputs:
            reach, found = _reach(state, given), []
            for chosen in _apart(reach):
                probe = _HUGE * chosen.reshape(storage(given).shape)
                slopes = compressed_rows(assemble(zero | {given: probe}))[2] - self._constant
                entries = np.flatnonzero(slopes)
                causes = reach @ (chosen * np.arange(len(chosen)))
                found.append((slopes[entries] / _HUGE, entries, causes[rows[entries]]))
            slopes, *places = map(np.concatenate, zip(*found, strict=True))
            self._slopes.append(sparse.csr_array((slopes, places), (len(rows), reach.shape[1])))

    def entries(self, values: Inputs) -> np.ndarray:
        pairs = zip(self._slopes, self._inputs, strict=True)
        return sum((slopes @ np.ravel(values[given]) for slopes, given in pairs), self._constant)


def _cell_entries(space: fem.FunctionSpace) -> sparse.csr_array:
    """Which entries of a Function each cell has."""
    nodes, block = space.dofmap.list, space.dofmap.bs
    entries = (block * nodes[:, :, None] + np.arange(block)).reshape(len(nodes), -1)
    starts = entries.shape[1] * np.arange(len(nodes) + 1)
    shape = len(nodes), space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    return sparse.csr_array((np.ones(entries.size), entries.ravel(), starts), shape)


def _reach(state: Unknown, given: Terminal) -> sparse.csr_array:
    """A 1 where an entry of the input may act on a row of the operator."""
    if isinstance(given, fem.Constant):
        return sparse.csr_array(np.ones((state.size[0], storage(given).size), dtype=int))
    lift = sparse.csr_array(state.selection.getValuesCSR()[::-1], state.selection.size)
    cells = _cell_entries(state.space) @ abs(lift)
    return sparse.csr_array(cells.T @ _cell_entries(given.function_space) > 0).astype(int)


def _apart(reach: sparse.csr_array) -> Iterator[np.ndarray]:
    """Masks that divide the columns into sets without a common row, by greedy colouring."""
    meets = sparse.csr_array(reach.T @ reach)
    starts, others = meets.indptr.tolist(), meets.indices.tolist()
    colours = [-1] * reach.shape[1]
    for column in range(len(colours)):
        taken = {colours[other] for other in others[starts[column] : starts[column + 1]]}
        colours[column] = min(set(range(len(taken) + 1)) - taken)
    return (np.equal(colours, colour) for colour in range(max(colours) + 1))
