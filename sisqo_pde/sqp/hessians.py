"""The Hessian of the Lagrangian, and ever more convex stand-ins for it."""

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Shell, applied
from sisqo_pde.sqp.model import Batch, Traits
from sisqo_pde.sqp.solver import StepSolver, Tangential
from sisqo_pde.sqp.subproblem import Candidate, Iterate

_BLENDS = (*(10.0**-power for power in range(1, 11)), 0.0)  # iota, section 4.5
_FIRST_SHIFT, _LAST_SHIFT = 1e-4, 1e16
_GROWTH = 4.0
_NEGLIGIBLE = 1e-2  # a shift, as a multiple of the Hessian of the control's cost


class Hessians:
    """`matrix()` is share H + shift R. It starts as H + damping R."""

    def __init__(
        self, traits: Traits, steps: StepSolver, iterate: Iterate, batch: Batch, damping: float
    ) -> None:
        self._steps, self._iterate, self._batch = steps, iterate, batch
        self._hessian, self._whole = steps.hessian(iterate, iterate.y, batch), True
        self._gauss_newton_left = traits.gauss_newton and not traits.linear
        self._blends = iter(_BLENDS) if steps.parameters.hessian_modification == "blend" else None
        self._lacking = 0.0
        self._share, self.shift, self._first = 1.0, damping, damping

    def matrix(self) -> PETSc.Mat:
        hessian, metric, share, shift = self._hessian, self._steps.metric, self._share, self.shift
        if not shift:
            return hessian

        def product(x: PETSc.Vec, y: PETSc.Vec) -> None:
            hessian.mult(x, y)
            y.axpby(shift, share, applied(metric.damping, x))

        return Shell.of(
            hessian.comm.tompi4py(), self._iterate.x.sizes, self._iterate.x.sizes, product
        )

    @property
    def newton(self) -> bool:
        """Whether steps are Newton's, for all that the stopping test assumes."""
        return self._whole and self._share == 1 and self.shift <= self._steps.solves_state

    def curvature(self, candidate: Candidate) -> float:
        """Of `matrix()` along u, as a multiple of what a shift adds."""
        square = candidate.u.dot(applied(self._steps.metric.damping, candidate.u))
        return max(candidate.direction.curvature, 0.0) / square if square > 0 else 0.0

    def held_back(self, candidate: Candidate) -> float:
        """The factor by which the shift has shortened the step, up to 100."""
        curvature = self.curvature(candidate) if self.shift else 0.0
        return curvature / max(curvature - self.shift, curvature / 100) if curvature else 1.0

    def settle(self, end: Tangential) -> bool:
        """Whether to do with a mere descent, and leave the shift that it lacks to the next step."""
        if self._gauss_newton_left and end.shift:
            return False
        self._lacking, self._whole = end.shift, False
        return True

    def modify(self, end: Tangential) -> bool:
        """Move on to the next stand-in, if there is one."""
        if self._share == 0:
            return False
        if self._gauss_newton_left:
            self._hessian = self._steps.hessian(self._iterate, None, self._batch)
            self._gauss_newton_left = self._whole = False
        elif self._blends:
            self._share = next(self._blends)
            self.shift = 1 - self._share
        else:
            self.shift = (
                max(_next_shift(self.shift, end.candidate), end.shift)
                if not end.shift or end.candidate
                else max(end.shift, 2 * self.shift, 1e-10)
            )
            if self.shift > _LAST_SHIFT:
                self._share, self.shift = 0.0, 1.0
        return True

    def damping(self, candidate: Candidate, taken: float, gain: float) -> float:
        """The first shift of the next iteration, after the share `taken` of a full step along d.

        As in the Levenberg-Marquardt method. A short step along a nearly flat direction holds
        back all other directions too; a shift shortens only the flat ones.
        """
        d, curvature = candidate.direction, self.curvature(candidate)
        if self._blends or d.tangential_length == 0:
            return 0.0
        if self._steps.solves_state:
            if self._lacking:
                return self._lacking
            if taken < 1:
                return self.shift + curvature * min(1 / taken - 1, 1)
            # A step to the least value of the model gains half of its slope, and more if damped.
            quality = gain / (1 + self.shift / (curvature or 1.0)) * 2
            shift = self.shift / (10 if abs(quality - 1) < 0.1 else 3 if quality > 0.5 else 2)
            if self.shift > self._first:  # the curvature needed it, and will not vanish at once
                shift = self.shift / 2
            least = self._steps.least_damping
            return max(shift, least) if least or shift >= _NEGLIGIBLE else 0.0
        if taken < 0.5 and d.tangential_length > d.normal_length:
            return self.shift + curvature * min(1 / taken - 1, 10)
        return self.shift / _GROWTH if self.shift > 0.01 * curvature else 0.0


def _next_shift(shift: float, refused: Candidate | None) -> float:
    """Enough to mirror the negative curvature that was met, and larger in any case."""
    if refused is None or not refused.lacks_curvature:
        return max(10 * shift, _FIRST_SHIFT)
    lack = -refused.direction.curvature / refused.direction.tangential_length**2
    return max(_GROWTH * shift, 2 * (shift + lack), 1e-10)
