"""Constants that the PDE does not see: that of a pure Neumann problem, or of an enclosed pressure.

Let A1 = 0 and 1'A = 0, and let e pick one node. The equations become c(w) + k e e'w, whose Jacobian
is sparse and regular. They are the user's if and only if 1'c = 0, which is a condition on the data
and the controls alone. The forms see w less its mean, so nothing else depends on that node.
Where the objective depends on the constant, free_levels.py then adds its best value.
"""

from collections.abc import Collection, Iterator, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from sisqo_pde.dofs.components import has_components, in_component
from sisqo_pde.dofs.matrices import diagonal_matrix, summed
from sisqo_pde.dofs.unknowns import Unknown, Variable, everything, owned_size
from sisqo_pde.fem.assembly import Assembler, VectorSum
from sisqo_pde.linalg.blocks import transposed_product
from sisqo_pde.linalg.scales import Parts
from sisqo_pde.statement import analysis
from sisqo_pde.statement.elements import unmixed_parts
from sisqo_pde.statement.terminals import Terminal

_ROUNDING = 1e-11


class FreeConstant:
    """Of one scalar component in the `part` of the state. `cells` has each cell's entries of it."""

    def __init__(
        self,
        state: Unknown,
        assembler: Assembler,
        one: fem.Function,
        part: fem.Function,
        cells: np.ndarray,
        name: str,
    ) -> None:
        self.one, self.name, self._state = one, name, state
        self.space = state.space
        self.entries = np.zeros(len(state.function.x.array), dtype=bool)
        self.entries[cells] = True
        self.mode = state.vector(self.entries[state.free])
        volumes = ufl.inner(one, ufl.TestFunction(state.space)) * ufl.dx(state.space.mesh)
        weights = _assembled(assembler, state, [volumes]).collect()[0]
        self.mean = weights / weights.sum()
        self.stiffness = 0.0  # k. The first Jacobian sets it, and until then e'w = 0
        # The node is chosen by its place, so that it is the same on any number of ranks.
        scalar, keys = state.scalar_spaces.of_part(part), np.full(len(self.entries), np.inf)
        keys[cells] = (scalar.tabulate_dof_coordinates() @ [1, np.pi, np.e])[scalar.dofmap.list]
        least = state.comm.allgather(keys[state.free].min(initial=np.inf))
        ours = state.comm.rank == np.argmin(least)
        self.node = np.array([keys[state.free].argmin()] if ours else [], dtype=int)

    def at_node(self, values: np.ndarray) -> float:
        return float(self._state.comm.allreduce(values[self.node].sum()))


def _assembled(assembler: Assembler, state: Unknown, forms: list[ufl.Form]) -> VectorSum:
    total = VectorSum(assembler, forms, Variable(state.function, {0: state}))
    for term in total.terms:
        term.add()
    return total


def with_arguments(forms: Sequence[ufl.Form], values: Sequence[Expr]) -> list[ufl.Form]:
    """Those that do not vanish once their arguments are replaced by these values."""
    pairs = (dict(zip(form.arguments(), values, strict=True)) for form in forms)
    replaced = (ufl.replace(form, pair) for form, pair in zip(forms, pairs, strict=True))
    return [form for form in map(expand_derivatives, replaced) if not form.empty()]


def _unfixed(
    state: Unknown, fixed: np.ndarray
) -> Iterator[tuple[int, fem.FunctionSpace, np.ndarray, str]]:
    """The components without a Dirichlet value: each one's index, part, cells' entries and name."""
    index, parts = 0, unmixed_parts(state.space)
    for number, part in enumerate(parts):
        count, cells, block = part.value_size, part.dofmap.list, part.dofmap.bs
        for i in range(count * has_components(part)):
            own = block * cells + i if block > 1 else cells[:, i::count]
            if not state.comm.allreduce(bool(fixed[own].any()), op=MPI.LOR):
                name = f"part {number} of the state" if len(parts) > 1 else "the state"
                yield index + i, part, own, f"component {i} of " * (count > 1) + name
        index += count


def free_constants(
    state: Unknown,
    fixed: np.ndarray,
    assembler: Assembler,
    jacobians: list[list[ufl.Form]],
    changing: Collection[Terminal],
) -> list[FreeConstant]:
    """`jacobians` are by the state, and by each earlier one. `fixed` marks Dirichlet entries.

    A constant counts only if the PDE is blind to it at all values of the `changing` inputs.
    """
    test, found = ufl.TestFunction(state.space), []
    fields = Parts(state.comm, everything(state.function).fields)

    def vanishes(forms: list[ufl.Form]) -> bool:
        if not forms or any(analysis.depends(form, changing) for form in forms):
            return not forms
        total = _assembled(assembler, state, forms)
        left = Parts(state.comm, state.fields).largest(total.collect()[0].array_r)
        # The rows that are fixed or tied do not cancel, and so show the size of a field's terms.
        terms = fields.largest(total.entries[: owned_size(state.space)])
        return bool((left <= _ROUNDING * terms).all())

    for index, part, own, name in _unfixed(state, fixed):
        one = in_component(fem.Constant(state.space.mesh, 1.0), index, state.function.ufl_shape)
        sides = (with_arguments(j, side) for side in ((test, one), (one, test)) for j in jacobians)
        if all(map(vanishes, sides)):
            found.append(FreeConstant(state, assembler, one, part, own, name))
    return found


class NullSpace:
    """What the free constants change in the state, the residual and its Jacobian."""

    def __init__(self, state: Unknown, constants: list[FreeConstant]) -> None:
        self._state = state
        self.constants = constants

    def unknowns(self, entries: np.ndarray) -> np.ndarray:
        """Those that stand for a Function's entries."""
        values = entries[self._state.free]
        for constant in self.constants:
            values -= constant.at_node(values) * constant.mode.array_r
        return values

    def centered(self, values: np.ndarray) -> np.ndarray:
        """The unknowns less their means."""
        for constant in self.constants:
            mean = self._state.comm.allreduce(constant.mean.array_r @ values)
            values = values - mean * constant.mode.array_r
        return values

    def residual(self, residual: PETSc.Vec, values: np.ndarray) -> PETSc.Vec:
        for constant in self.constants:
            residual.array[constant.node] += constant.stiffness * values[constant.node]
        return residual

    def operator(self, matrix: PETSc.Mat) -> PETSc.Mat:
        if not self.constants:
            return matrix
        added = self._state.vector(0.0)
        for constant in self.constants:
            constant.stiffness = constant.stiffness or self._stiffness(constant, matrix)
            added.array[constant.node] = constant.stiffness
        return summed([matrix, diagonal_matrix(added)])

    def _stiffness(self, constant: FreeConstant, matrix: PETSc.Mat) -> float:
        """The diagonal at the node. For a multiplier, about that of the Schur complement."""
        diagonal, unit = matrix.getDiagonal().array_r, self._state.vector(0.0)
        if own := constant.at_node(diagonal):
            return own
        unit.array[constant.node] = 1
        products = ((matrix @ unit) * transposed_product(matrix, unit)).array_r
        shares = np.divide(products, diagonal, 0 * products, where=diagonal != 0)
        return -float(self._state.comm.allreduce(shares.sum()))
