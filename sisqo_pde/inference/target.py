"""The negative logarithm of a posterior's density. Only this file reaches the solver's models."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc

from sisqo_pde.api.build import build_model, eliminated
from sisqo_pde.errors import InputError
from sisqo_pde.io.storage.archive import KeyCache
from sisqo_pde.io.storage.identity import Identity, identify_model
from sisqo_pde.io.storage.warm_start import variables_of
from sisqo_pde.linalg.blocks import filled
from sisqo_pde.linalg.breakdown import Breakdown, through_petsc
from sisqo_pde.linalg.looseness import EXACT, solves_to
from sisqo_pde.options import Options
from sisqo_pde.process.failure import all_or_abort
from sisqo_pde.reduced.point import ReducedPoint
from sisqo_pde.sampling.sources import Experiments, FiniteSum
from sisqo_pde.sqp.state_bounds import StateBounds
from sisqo_pde.statement.borrowing import Borrowed
from sisqo_pde.statement.integrals import Constraint, is_scalar_form
from sisqo_pde.statement.problem import ControlProblem


def check_bayesian(problem: object) -> None:
    """Refuse a problem whose objective is not that of a posterior."""
    if not isinstance(problem, ControlProblem):
        raise InputError(f"A posterior needs a ControlProblem, not a {type(problem).__name__}.")
    if problem.shape is not None:
        raise InputError("A Shape has no prior, so there is no posterior of a problem with one.")
    if problem.densities:
        raise InputError("A Density has no prior, so there is no posterior of a problem with one.")
    priors = problem.per_control("prior")
    if lacking := [i for i, prior in enumerate(priors) if prior is None]:
        raise InputError(
            f"{f'Control {lacking[0]}' if len(priors) > 1 else 'The problem'} has no prior, so "
            "there is no posterior: the answer is a best fit without error bars. Give "
            "prior=GaussianPrior(...) in place of the regularization in the objective."
        )
    if any(weight is not None for weight in problem.per_control("sparsity")):
        raise InputError(
            "With sparsity the prior is not Gaussian, so this posterior is not its own."
        )
    samples = problem.samples
    if problem.risk is not None or not isinstance(samples, FiniteSum | None):
        raise InputError(
            "A posterior needs an objective that is a negative log-likelihood. A risk is none, "
            "and endless samples give only an estimate of one."
        )
    if samples is not None and len(samples) > 1 and not isinstance(samples, Experiments):
        raise InputError(
            f"A FiniteSum takes the mean of its {len(samples)} terms, and a log-likelihood is "
            "their sum. State experiments as sp.Experiments({...}), and solve that problem. An "
            "uncertain input belongs among the controls, with a prior."
        )
    if samples is not None and _has_state_bounds(problem):
        raise InputError(
            "A posterior of Experiments cannot keep bounds on the state. Leave the bounds out."
        )


def _has_state_bounds(problem: ControlProblem) -> bool:
    return problem.state_lower is not None or problem.state_upper is not None


def watch(problem: ControlProblem, forms: Sequence[ufl.Form], final: bool) -> list[Constraint]:
    """The forms as a Target takes them. Their limits mean nothing."""
    if not all(map(is_scalar_form, forms)):
        raise InputError("Expected a scalar form of the state or the controls, such as w * dx.")
    if final and not problem.time:
        raise InputError("final=True needs a problem in time.")
    return [Constraint(form, upper=0.0, final=final) for form in forms]


class Target:
    """The objective with the state eliminated. Arrays hold this rank's unknowns of the controls.

    It keeps the data that the problem had when it was made. Use it within `active`.

    Attributes:
        bounds: Those of the controls, or None.
        is_gaussian: Whether the PDE is linear and the objective quadratic.
        limited: Whether there are constraints or bounds on the state.
    """

    def __init__(self, problem: ControlProblem, watched: Sequence[Constraint] = ()) -> None:
        self.comm, self._watched = problem.comm, len(watched)
        self._constrained = bool(problem.constraints)
        self.limited = self._constrained or _has_state_bounds(problem)
        whole = replace(problem, constraints=[*watched, *problem.constraints])
        self._borrowed = Borrowed(whole, with_data=True)
        self._state_bounds: StateBounds | None = None
        with self.active():
            self._reduced = eliminated(whole, constrained=True).reduced
            self._model = self._reduced.inner
            self.bounds = self._model.controls.bounds
            if _has_state_bounds(problem):
                with closing(build_model(problem, Options())) as bounded:
                    self.bounds = bounded.controls.bounds  # a Dirichlet control inherits some
                    self._state_bounds = bounded.controls.state
        self.is_gaussian = self._model.traits.linear and self._model.traits.quadratic

    @contextmanager
    def active(self) -> Iterator["Target"]:
        """The problem's functions hold its values meanwhile, and the user's afterwards."""
        try:
            with all_or_abort(self.comm), self._borrowed.lent(), through_petsc(), solves_to(EXACT):
                yield self
        except Breakdown as failure:
            if failure.status == "max_seconds":  # of a solve that asked for a draw
                raise
            raise InputError(f"The PDE or the objective fails at this control. {failure}") from None
        PETSc.garbage_cleanup(self.comm)

    def unknowns(self, control: object) -> np.ndarray:
        """Those of a Result, or of a control as a Result holds it."""
        return variables_of(self._model, control)

    def at(self, control: np.ndarray, near: ReducedPoint | None = None) -> ReducedPoint:
        """The state solve starts from that of `near`. Raises Breakdown if it fails."""
        return self._reduced.at(control, earlier=near)

    def hessian_product(
        self, point: ReducedPoint, direction: np.ndarray, gauss_newton: bool
    ) -> np.ndarray:
        image = point.product(filled(point.gradient, direction), not gauss_newton)
        if not np.isfinite(image.norm()):
            raise Breakdown("not_finite")
        return image.array_r

    def watched_values(self, point: ReducedPoint) -> np.ndarray:
        return point.point.integrals[: self._watched] if self._watched else np.zeros(0)

    def integral_gradients(self, point: ReducedPoint, rows: Sequence[int]) -> list[np.ndarray]:
        """By the controls, at an adjoint solve each. The forms are read again on each call."""
        fresh = self._model.at(point.point.x, point.setting).integral_gradients
        return [point.reduce(fresh[row])[0].array_r.copy() for row in rows]

    def constraints(self, point: ReducedPoint) -> list[tuple[int, str, float]]:
        """For each, its row among the integrals, its name, and its distance within its limits."""
        limits = self._model.controls.limits
        if not (self._constrained and limits):
            return []
        values = point.point.integrals
        margins = np.minimum(values - limits.lower, limits.upper - values)
        return [(i, limits.names[i], margins[i]) for i in range(self._watched, len(values))]

    def state_margins(self, point: ReducedPoint) -> np.ndarray | None:
        """How far this rank's entries of the state lie within their bounds, if they have any."""
        if (bounds := self._state_bounds) is None:
            return None
        values = bounds.values(point.point.x)
        return np.minimum(values - bounds.lower, bounds.upper - values)

    def state_change(self, point: ReducedPoint, change: np.ndarray) -> np.ndarray:
        """The linearized change of those entries."""
        assert self._state_bounds is not None
        step = point.extend(filled(point.gradient, change))
        return self._state_bounds.image(point.point.x, step)

    def keeps_limits(self, point: ReducedPoint) -> bool:
        """The constraints and the bounds on the state. Beyond them the density is zero."""
        if any(margin < 0 for _, _, margin in self.constraints(point)):
            return False
        margins = self.state_margins(point)
        return margins is None or self.comm.allreduce(bool((margins >= 0).all()), op=MPI.LAND)

    def identity(self) -> Identity:
        """The fingerprint of the problem and the watched forms, as checkpoints have one."""
        batch = self._reduced.batch
        return identify_model(self._model, batch, len(batch), KeyCache(), self._state_bounds)
