"""Which metric and step solver a PDE gets, and why."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from sisqo_pde.errors import InputError
from sisqo_pde.fem.discretization import CONTROL, STATE, Discretization
from sisqo_pde.fem.matrices import summed
from sisqo_pde.linalg.krylov import solve_definite
from sisqo_pde.linalg.looseness import correcting
from sisqo_pde.options import Options
from sisqo_pde.precondition import control_metric as cost
from sisqo_pde.precondition import kkt, matching, metrics
from sisqo_pde.precondition.coarse import CoarseSpace
from sisqo_pde.precondition.curvatures import Curvatures
from sisqo_pde.precondition.diagnosis import refuse_floating
from sisqo_pde.precondition.inverses import Inverse, Use, diagonal_sign
from sisqo_pde.precondition.operators import Operators, Policy, StateOperator
from sisqo_pde.precondition.two_level import two_level
from sisqo_pde.sqp.controls import Controls
from sisqo_pde.sqp.model import Batch
from sisqo_pde.sqp.solver import StepSolver
from sisqo_pde.statement import analysis
from sisqo_pde.steps.full_space.gmres import TwoLevel
from sisqo_pde.steps.full_space.minres import KrylovSteps
from sisqo_pde.steps.reduced.bounded import projected_steps
from sisqo_pde.steps.reduced.projected import ProjectedSteps

_LARGE = 20_000  # unknowns of the state
_FEW_CYCLES = 8  # for two digits, where multigrid suits the operator
_TOLERANCE = 1e-10  # of an iterative solve, in the energy norm, relative to the state


class Features(NamedTuple):
    asked: str  # the option step_solver
    bounded: bool
    own_metric: bool
    matching_fits: bool = False  # the only one that depends on the point


# The first row that applies decides.
_TABLE: list[tuple[Callable[[Features], bool], str]] = [
    # Only a solver that works on the control alone can hold it to bounds.
    (lambda f: f.bounded or f.asked == "projected", "projected"),
    (lambda f: f.own_metric, "own"),
    # Its work depends on neither the mesh nor the regularization, and a V-cycle is enough.
    (lambda f: f.matching_fits or f.asked == "minres", "matching"),
    # It asks nothing of the problem but an invertible A.
    (lambda f: True, "projected"),
]


class Linearized(Protocol):
    x: PETSc.Vec

    @property
    def operator(self) -> StateOperator: ...

    def operators(self, batch: Batch) -> Operators: ...

    def gradient(self, batch: Batch) -> PETSc.Vec: ...

    def hessian(self, y: PETSc.Vec | None, batch: Batch) -> PETSc.Mat: ...


class PdeSolvers:
    """Owns the metric that was built last. Once it has chosen `projected`, it stays with that."""

    def __init__(self, forms: Discretization, controls: Controls, options: Options) -> None:
        self._forms, self._controls, self._options, problem = (
            forms,
            controls,
            options,
            forms.problem,
        )
        bounded = (
            not controls.free or problem.state_lower is not None or problem.state_upper is not None
        )
        if bounded and (
            problem.metric or options.step_solver == "minres" or options.metric == "euclidean"
        ):
            raise InputError(
                "Bounds need the projected step solver, as do constraints and sparsity. So they do "
                "not go with a metric of your own, step_solver=minres or the paper's preset."
            )
        plain = len(forms.controls) == 1 and not (
            any(forms.controls[0].dirichlet) or forms.objective.nested
        )
        if options.metric == "euclidean" and not plain:
            raise InputError(
                "The paper's preset is for a single control outside the Dirichlet conditions, "
                "and an objective without functions of integrals."
            )
        constant = not any(term.varies for term in forms.jacobian[STATE])
        uses: tuple[Use, ...] = "brief", "normal", "heavy"
        self.policy = Policy(options.linear_solver, uses[constant + bounded])
        self._features = Features(options.step_solver, bounded, forms.problem.metric is not None)
        self._coarse: CoarseSpace | None = CoarseSpace(forms, bounded)
        self._convex = forms.linear and forms.objective.quadratic and not bounded
        # Random PDEs ask for `projected`. They solve so often that factors pay.
        self.policy.by_cycles = (
            self._convex and options.step_solver == "auto" and self._coarse.possible
        )
        self._kind, self._steady = "", True  # steady: Rz depends on its operators alone
        self._built: Operators | None = None
        self._matching: matching.MatchingMetric | None = None

    @property
    def inner_iterations(self) -> int:
        return self.policy.iterations

    def build(self, point: Linearized, batch: Batch) -> StepSolver:
        forms, options, operators = self._forms, self._options, point.operators(batch)
        if self._built is None or operators.state is not self._built.state:
            refuse_floating(forms.state, operators.state.matrix, not forms.linear)
        self._built, self._matching = operators, None
        if self._convex:
            forms.assembler.forget_patterns()
        open_choice = (
            "projected" not in (self._kind, self._features.asked) and not self._features.bounded
        )
        fits = open_choice and matching.fits(forms, operators)
        features = self._features._replace(matching_fits=fits)
        self._kind = next(kind for applies, kind in _TABLE if applies(features))
        if self._kind == "own":
            return KrylovSteps(metrics.own_metric(forms, self.policy), options)
        if self._kind == "projected":
            return self._projected(point, operators, batch)
        if not (fits or matching.is_possible(forms, operators)):
            raise InputError(
                "step_solver=minres needs a metric of your own here: the derived one is for a "
                "symmetric state operator, a tracking term and a cost of the control."
            )
        control, terms = forms.controls[0], forms.objective.terms_at(CONTROL, CONTROL)
        method = "factor" if control.scalars else self.policy.method(control.unknown, exact=False)
        if not control.scalars and all(analysis.is_pointwise(term.form) for term in terms):
            method = "chebyshev"
        hessian = Inverse(
            summed(operators.diagonal(CONTROL)), "sisqo_control_", method, control.unknown
        )
        method = self.policy.method(forms.state, exact=False)
        self._matching = matching.MatchingMetric(forms, operators, hessian, method)
        # In 3D, GMRES would save less, and its vectors would limit the size of a mesh.
        gmres = self._convex and options.step_solver == "auto" and forms.mesh.topology.dim == 2
        steps = self._matching.steps(options, gmres)
        # On a large mesh, a second iteration would cost more than it could save.
        steps.residual_bounds_error, steps.direct = fits, forms.state.size[1] >= _LARGE
        return steps

    def pieces(self, point: Linearized, batch: Batch) -> list[cost.ControlBlock]:
        """Each control's share of Rz."""
        forms, operators = self._forms, point.operators(batch)
        curvatures = Curvatures(forms, self._controls, point, operators, batch)
        parts = range(CONTROL, len(forms.layout.sizes))
        return [cost.piece(forms, operators, i, partial(curvatures.along, i)) for i in parts]

    def _projected(self, point: Linearized, operators: Operators, batch: Batch) -> ProjectedSteps:
        forms = self._forms
        pieces = self.pieces(point, batch)
        self.policy.by_cycles &= bool(self._coarse and self._coarse.applies(operators, pieces))
        operators.state.inverse()
        metric = metrics.projected_metric(
            forms, operators, cost.joined(forms.control_layout, self.policy, pieces)
        )
        steps = projected_steps(
            metric, cost.coupling_matrix(forms, operators), self._options, self._controls
        )
        # With cross terms, Hzz can be far above the curvature along the PDE's solutions.
        crossed = (
            any(block.row != block.column for block in operators.hessian) or forms.objective.nested
        )
        steps.residual_bounds_error = metric.cost.definite and not crossed
        if kkt.is_affordable(forms):
            steps.stiffened = partial(
                kkt.preconditioner, forms, operators, pieces, metric.state_weights
            )
        if self._coarse and not crossed and self._coarse.applies(operators, pieces):
            self._add_coarse(self._coarse, steps, operators, pieces)
        if not steps.two_level:
            self._stop_cycling()
        self._steady = metric.cost.definite or forms.objective.quadratic
        return steps

    def _add_coarse(
        self,
        space: CoarseSpace,
        steps: ProjectedSteps,
        operators: Operators,
        pieces: list[cost.ControlBlock],
    ) -> None:
        forms = self._forms
        if not (coarse := space.problem(operators, steps)):
            return
        steps.precondition, steps.direct = partial(coarse.inverse, pieces), space.faithful
        steps.barriered = lambda diagonal: partial(
            coarse.inverse, cost.with_diagonal(forms.control_layout, pieces, diagonal)
        )
        inverse = operators.state.inverse()
        # So far it has done one rough solve.
        cycles = inverse.method == "multigrid" and inverse.iterations <= _FEW_CYCLES
        if self._convex and steps.residual_bounds_error and cycles and space.faithful:
            parts = two_level(coarse, operators, pieces, steps)
            steps.two_level = TwoLevel(*parts, self._stop_cycling)

    def _stop_cycling(self) -> None:
        self.policy.by_cycles = False

    def outdated(self, point: Linearized, batch: Batch) -> bool:
        if self._kind == "own":
            return False
        new, old = point.operators(batch), self._built
        if self._matching:
            return self._matching.outdated(new)
        if old is None or not self._steady or new[:2] != old[:2]:
            return True
        return any(
            new.diagonal(i) != old.diagonal(i)
            for i in range(CONTROL, len(self._forms.layout.sizes))
        )

    def fall_back(self) -> bool:
        """What was chosen automatically gives way to projected CG, then to a factorization."""
        if self._matching and self._options.step_solver == "auto":
            self._features = self._features._replace(asked="projected")
            return True
        if self._coarse and self._coarse.used:
            self._coarse = None
            return True
        if self.policy.chose_multigrid:
            self.policy.linear_solver, self.policy.chose_multigrid = "factor", False
            return True
        return False

    def adjoint(self, point: Linearized, gradient: PETSc.Vec, share: float) -> PETSc.Vec | None:
        if self._kind == "projected":
            return None
        pull = self._forms.layout.part(gradient, STATE)
        if self._matching:  # A is symmetric
            return -self.solve_linearized(point.operator, pull, share=share)
        return -point.operator.solve_transposed(pull)

    def solve_linearized(
        self,
        operator: StateOperator,
        rhs: PETSc.Vec,
        state: PETSc.Vec | None = None,
        share: float = _TOLERANCE,
    ) -> PETSc.Vec:
        """A^-1 rhs. As a correction of `state` it is only as accurate as that needs."""
        matrix = operator.matrix
        if self._matching and diagonal_sign(matrix):
            # The metric's solver is at hand and preconditions A well.
            enough = 0.0 if state is None else _TOLERANCE * abs(state.dot(matrix @ state)) ** 0.5
            solution, count, failure = solve_definite(
                "sisqo_polish_", matrix, self._matching.inverse.apply, rhs, share, enough
            )
            self.policy.iterations += count
            if not failure:
                return solution
            if failure.status == "max_seconds":
                raise failure
        with correcting(0.0 if state is None else (matrix @ state).norm(), rhs.norm()):
            return operator.solve(rhs)
