"""Constants that the PDE does not see: that of a pure Neumann problem, or of an enclosed pressure.

Let A1 = 0 and 1'A = 0, and let e pick one node. The equations become c(w) + k e e'w, whose Jacobian
is sparse and regular. They are the user's if and only if 1'c = 0, which is a condition on the data
and the controls alone. The forms see w less its mean, so nothing else depends on that node.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from sisqo_pde.fem.assembly import Assembler, VectorSum
from sisqo_pde.fem.components import has_components, in_component
from sisqo_pde.fem.matrices import diagonal_matrix, summed
from sisqo_pde.fem.unknowns import Unknown, Variable
from sisqo_pde.linalg.blocks import Block, Layout, Shell, transposed_product
from sisqo_pde.statement import analysis
from sisqo_pde.statement.elements import unmixed_parts

_ROUNDING = 1e-11


class FreeConstant:
    """Of one scalar component in the `part` of the state. `cells` has each cell's entries of it."""

    def __init__(
        self,
        state: Unknown,
        assembler: Assembler,
        one: Any,
        part: Any,
        cells: np.ndarray,
        name: str,
    ) -> None:
        self.one, self.name, self._state = one, name, state
        self.entries = np.zeros(len(state.function.x.array), dtype=bool)
        self.entries[cells] = True
        self.mode = state.vector(self.entries[state.free])
        volumes = ufl.inner(one, ufl.TestFunction(state.space)) * ufl.dx(state.space.mesh)
        weights = _assembled(assembler, state, [volumes])[0]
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


def _assembled(
    assembler: Assembler, state: Unknown, forms: list[ufl.Form]
) -> tuple[PETSc.Vec, float]:
    """On the unknowns, and the largest of all its entries."""
    total = VectorSum(assembler, forms, Variable(state.function, {0: state}))
    for term in total.terms:
        term.add()
    return total.collect()[0], state.comm.allreduce(total.largest(), op=MPI.MAX)


def with_arguments(forms: Sequence[ufl.Form], values: Sequence[Any]) -> list[ufl.Form]:
    """Those that do not vanish once their arguments are replaced by these values."""
    pairs = (dict(zip(form.arguments(), values, strict=True)) for form in forms)
    replaced = (ufl.replace(form, pair) for form, pair in zip(forms, pairs, strict=True))
    return [form for form in map(expand_derivatives, replaced) if not form.empty()]


def _unfixed(state: Unknown, fixed: np.ndarray) -> Iterator[tuple[int, Any, np.ndarray, str]]:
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
    changing: Collection[Any],
) -> list[FreeConstant]:
    """`jacobians` are by the state, and by each earlier one. `fixed` marks Dirichlet entries.

    A constant counts only if the PDE is blind to it at all values of the `changing` inputs.
    """
    test, found = ufl.TestFunction(state.space), []

    def vanishes(forms: list[ufl.Form]) -> bool:
        if not forms or any(analysis.depends(form, changing) for form in forms):
            return not forms
        vector, largest = _assembled(assembler, state, forms)
        return bool(vector.norm(PETSc.NormType.NORM_INFINITY) <= _ROUNDING * largest)

    for index, part, own, name in _unfixed(state, fixed):
        one = in_component(fem.Constant(state.space.mesh, 1.0), index, state.function.ufl_shape)
        sides = (with_arguments(j, side) for side in ((test, one), (one, test)) for j in jacobians)
        if all(map(vanishes, sides)):
            found.append(FreeConstant(state, assembler, one, part, own, name))
    return found


class NullSpace:
    """What the free constants change in the state, the residual and the derivatives of forms.

    `parts` are those of x that hold a state.
    """

    def __init__(self, state: Unknown, constants: list[FreeConstant], parts: list[int]) -> None:
        self._state, self.constants, self._parts = state, constants, parts

    def unknowns(self, entries: np.ndarray) -> np.ndarray:
        """Those that stand for a Function's entries."""
        values = entries[self._state.free]
        for constant in self.constants:
            values -= constant.at_node(values) * constant.mode.array_r
        return values

    def centered(self, values: np.ndarray) -> np.ndarray:
        """Pw: the unknowns less their means."""
        for constant in self.constants:
            mean = self._state.comm.allreduce(constant.mean.array_r @ values)
            values = values - mean * constant.mode.array_r
        return values

    def _pulled(self, values: np.ndarray) -> np.ndarray:
        """P'g."""
        for constant in self.constants:
            total = self._state.comm.allreduce(constant.mode.array_r @ values)
            values = values - total * constant.mean.array_r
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

    def gradient(self, gradient: PETSc.Vec, layout: Layout) -> PETSc.Vec:
        for where in (layout.slices[part] for part in self._parts if self.constants):
            gradient.array[where] = self._pulled(gradient.array_r[where])
        return gradient

    def hessian(self, blocks: list[Block]) -> list[Block]:
        """With more blocks, which turn H into P'HP."""
        return blocks + [more for block in blocks if (more := self._correction(block))]

    def _correction(self, block: Block) -> Block | None:
        matrix, left, right = block.matrix, block.row in self._parts, block.column in self._parts
        actions = (matrix.mult, matrix.multTranspose)[:: -1 if block.transposed else 1]
        columns, rows = matrix.createVecs()[:: -1 if block.transposed else 1]
        felt = False
        for constant in self.constants:
            for used, action, image in zip((right, left), actions, (rows, columns), strict=True):
                if used:
                    action(constant.mode, image)
                    felt |= image.norm() != 0
        if not felt:
            return None

        def difference(action: Any, before: bool, after: bool) -> Any:
            def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
                plain = y.duplicate()
                action(x, plain)
                action(self._state.vector(self.centered(x.array_r)) if before else x, y)
                y.array[:] = (self._pulled(y.array_r) if after else y.array_r) - plain.array_r

            return apply

        both = difference(actions[0], right, left), difference(actions[1], left, right)
        shell = Shell.of(self._state.comm, rows.sizes, columns.sizes, *both)
        return Block(block.row, block.column, shell)
