"""The projected step solver for all time steps at once.

Each control's values in all steps count as one field, so they get their metric by the same rules
as those of a stationary problem.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack

from sisqo_pde.errors import InputError
from sisqo_pde.fem.assembly import MatrixTerm
from sisqo_pde.fem.discretization import CONTROL, STATE
from sisqo_pde.fem.time.timeline import Link, Stacked, Timeline, between
from sisqo_pde.linalg.blocks import Apply, Block, Shell
from sisqo_pde.options import Options
from sisqo_pde.precondition import control_metric as cost
from sisqo_pde.precondition import metrics, time_modes
from sisqo_pde.precondition.curvatures import Curvatures
from sisqo_pde.precondition.diagnosis import refuse_floating
from sisqo_pde.precondition.march import March, naming
from sisqo_pde.precondition.operators import Policy
from sisqo_pde.sqp.controls import Controls
from sisqo_pde.sqp.model import Batch
from sisqo_pde.steps.reduced.bounded import projected_steps
from sisqo_pde.steps.reduced.projected import ProjectedSteps


class _AllSteps:
    """What the metrics read from a Discretization, for all steps."""

    def __init__(self, line: Timeline) -> None:
        self._line, forms = line, line.forms
        self.comm, self.linear, self.variables = line.comm, forms.linear, forms.variables
        self.layout, self.control_layout, self.halves = (
            line.layout,
            line.control_layout,
            line.halves,
        )
        self.state, self.objective = line.state, self
        self.state_lumps = line.state.vector(line.lumps(STATE))
        self.controls = [line.control(part) for part in range(CONTROL, forms.parts)]
        self.functionals = [f for f in (forms.objective, forms.final) if f]

    def terms_at(self, row: int, column: int) -> list[MatrixTerm]:
        forms = self._line.forms
        rows, columns = (
            [i, forms.parts + i, *[2 * forms.parts] * (i == forms.initial)] for i in (row, column)
        )
        return [
            t for f in self.functionals for i in rows for j in columns for t in f.terms_at(i, j)
        ]


@dataclass
class _Operators:
    """What the metrics read from Operators, for all steps. `links` are the objective's Hessian."""

    line: Timeline
    state: March
    links: list[Link]

    @cached_property
    def coupling(self) -> list[Block]:
        parts = range(CONTROL, self.line.forms.parts)
        return [Block(0, j, self.line.matrix(self.state.links, [STATE], [j])) for j in parts]

    @cached_property
    def hessian(self) -> list[Block]:
        return [Block(STATE, STATE, self.line.matrix(self.links, [STATE], [STATE]))]

    def own(self, part: int) -> list[Link]:
        links = between(self.links, [part], [part])
        return [link for link in links if not isinstance(link.matrix, Shell)]

    def diagonal(self, part: int) -> list[PETSc.Mat]:
        links, line = self.own(part), self.line
        if not links:
            return []
        if part == STATE:
            return [line.matrix(links, [STATE], [STATE])]
        return [line.on_control(links, part)]


class TransientSolvers:
    def __init__(self, line: Timeline, controls: Controls, options: Options) -> None:
        if options.step_solver == "minres" or options.metric == "euclidean":
            raise InputError(
                "A problem with time needs the projected step solver. So it does not go with "
                "step_solver=minres or the paper's preset."
            )
        self._line, self._controls, self._options = line, controls, options
        shared = line.linear and 10 * line.forms.operator_count <= max(line.steps, 10)
        self.policy = Policy(options.linear_solver, "heavy" if shared else "brief")
        self._built: _Operators | None = None
        self._inverses: dict[int, Apply] = {}  # of one step's cost, where all steps share it
        self._steady = True  # Rz depends on its operators alone

    @cached_property
    def _forms(self) -> Any:
        return _AllSteps(self._line)

    @property
    def inner_iterations(self) -> int:
        return self.policy.iterations

    def _operators(self, point: Any, batch: Batch) -> Any:
        return _Operators(self._line, point.operator, point.hessian(None, batch).blocks)

    def pieces(self, point: Any, batch: Batch) -> list[cost.ControlBlock]:
        """Each control's share of Rz."""
        line, forms, operators = self._line, self._forms, self._operators(point, batch)
        curvatures, pieces = Curvatures(forms, self._controls, point, operators, batch), []
        self._inverses.clear()
        for part, control in enumerate(line.forms.controls, start=CONTROL):
            piece = cost.piece(forms, operators, part, partial(curvatures.along, part))
            coupled = any(link.row != link.column for link in operators.own(part))
            if not line.fixed[part] and (control.scalars or (coupled and piece.pointwise)):
                piece = piece._replace(invert=partial(_inverse_along_time, line.steps))
            elif isinstance(piece.matrix, Stacked):
                own = piece._replace(control=control)
                self._inverses[part] = cost.inverse_of(own, self.policy, piece.matrix.one)
                inverse = line.stepwise(self._inverses[part], part)
                piece = piece._replace(invert=partial(_inverse_of, piece, self.policy, inverse))
            pieces.append(piece)
        return pieces

    def build(self, point: Any, batch: Batch) -> ProjectedSteps:
        line, forms, operators = self._line, self._forms, self._operators(point, batch)
        if self._built is None:
            with naming(line, 0):
                first = operators.state.operators[0].matrix
                refuse_floating(line.forms.state, first, not line.linear)
        self._built = operators
        pieces = self.pieces(point, batch)
        metric = metrics.projected_metric(
            forms, operators, cost.joined(line.control_layout, self.policy, pieces)
        )
        steps = projected_steps(
            metric, cost.coupling_matrix(forms, operators), self._options, self._controls
        )
        # With cross terms, Hzz can be far above the curvature along the PDE's solutions.
        crossed = any(link.row[0] != link.column[0] for link in operators.links)
        nested = any(functional.nested for functional in forms.functionals)
        steps.residual_bounds_error = metric.cost.definite and not (crossed or nested)
        if line.linear and self._controls.free and len(self._inverses) == len(pieces):
            self._add_modes(steps, operators)
        self._steady = metric.cost.definite or all(f.quadratic for f in forms.functionals)
        return steps

    def _add_modes(self, steps: ProjectedSteps, operators: _Operators) -> None:
        inverses, plain = list(self._inverses.values()), steps.precondition
        better = time_modes.preconditioner(
            self._line, operators.state, operators.links, inverses, plain(None, 0.0), self.policy
        )
        if better:
            # A final objective sees rough modes too, and CG has to keep its directions for them.
            steps.direct = self._line.forms.final is None
            steps.precondition = lambda held, shift: (
                better if held is None and not shift else plain(held, shift)
            )

    def outdated(self, point: Any, batch: Batch) -> bool:
        new, old = self._operators(point, batch), self._built
        if old is None or not self._steady:
            return True
        if (new.state.operators, new.state.links) != (old.state.operators, old.state.links):
            return True
        return any(new.own(i) != old.own(i) for i in range(CONTROL, self._line.forms.parts))

    def fall_back(self) -> bool:
        """Multigrid that was chosen automatically gives way to a factorization."""
        if not self.policy.chose_multigrid:
            return False
        self.policy.linear_solver, self.policy.chose_multigrid = "factor", False
        return True

    def adjoint(self, point: Any, gradient: PETSc.Vec, share: float) -> None:
        return None


def _inverse_of(
    piece: cost.ControlBlock, policy: Policy, inverse: Apply, matrix: PETSc.Mat
) -> Apply:
    """`inverse` is that of the piece's own matrix."""
    return inverse if matrix is piece.matrix else cost.inverse_of(piece, policy, matrix)


def _inverse_along_time(steps: int, matrix: PETSc.Mat) -> Apply:
    """Inverts what ties each entry to itself, in its own step and in the two next to it."""
    matrix = matrix.copy() if isinstance(matrix, Stacked) else matrix
    pointers, columns, values = matrix.getValuesCSR()
    size = len(pointers) - 1
    if size == 0:
        return lambda x, y: None
    rows = np.repeat(np.arange(size), np.diff(pointers))
    offsets = columns - matrix.getOwnershipRange()[0] - rows
    bands = np.zeros((2, size + 1))  # LAPACK's wrapper refuses an empty band
    for band, offset in zip(bands, (0, size // steps), strict=True):
        found = (offsets == offset) & (rows + offset < size)
        band[rows[found] % (size // steps) * steps + rows[found] // (size // steps)] = values[found]
    bands[0, -1] = 1
    diagonal, beside, _ = lapack.dpttrf(bands[0], bands[1, :-1])

    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        curves = np.append(x.array_r.reshape(steps, -1).T, 0.0)
        y.array_w[:] = lapack.dpttrs(diagonal, beside, curves)[0][:-1].reshape(-1, steps).T.ravel()

    return apply
