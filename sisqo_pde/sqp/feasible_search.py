"""The step size from a feasible point, judged by the true objective."""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from sisqo_pde.sqp.merit_search import MeritSearch, Move
from sisqo_pde.sqp.subproblem import ROUNDING

_MAX_CORRECTIONS = 4
_BISECTIONS = 18
_NOISE = 1e-12  # of a sum, as a share of the sizes of its terms
_STATE_ERROR = 1e-9  # relative, the most that a solved state has


class FeasibleSearch(MeritSearch):
    """The controls of x + alpha d, each with its own state.

    The merit function along it is the true objective, plus the violation of limits on integrals.
    """

    def _trial(self, size: float) -> Move:
        move = self._judged(self.iterate.x + size * self.d, size, self.model.traits.linear)
        if not self.rule.parameters.second_order_correction:
            return move
        if self.model.traits.separable and self._refused(move):
            move = min(move, self._judged(self._bent(size), size, False), key=lambda m: m.bend)
        steps, longest = self.meter.steps, size * self.rule.d.length
        for _ in range(_MAX_CORRECTIONS):
            change = (
                steps.restore(self.iterate, move.point, size * self.d)
                if self._refused(move)
                else None
            )
            if change is None or steps.metric.norm(change) > longest:
                break
            other = self._judged(move.point.x + change, size, self.model.traits.linear)
            if not other.bend < 0.9 * move.bend:
                break
            move = other
        return move

    def _refused(self, move: Move) -> bool:
        return math.isfinite(move.bend) and self.rule.sufficient(move.bend) < move.size

    def _bent(self, size: float) -> PETSc.Vec:
        """Each entry stops where the slope of its own cost has risen as the model predicts.

        Otherwise the one entry with the sharpest bend ahead would decide the length for all.
        """
        iterate, entries = self.iterate, self.model.controls.entries
        change = iterate.x.duplicate()
        change.array[entries] = size * self.d.array_r[entries]
        predicted = (change * (iterate.point.hessian(None, self.batch) @ change)).array_r

        def rise(shares: np.ndarray) -> np.ndarray:
            step = change.copy()
            step.array[:] *= shares
            gradient = self.meter.gradient(self.model.at(iterate.x + step), self.batch)
            return (change * (gradient - self._gradient)).array_r.copy()

        high = np.ones(len(predicted))
        low = np.where(rise(high) > 2 * abs(predicted), 0.0, 1.0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            beyond = rise(middle) > predicted
            low, high = np.where(beyond & (low < 1), low, middle), np.where(beyond, middle, high)
        x = iterate.x + size * self.d
        x.array[entries] -= ((1 - high) * change.array_r)[entries]
        return x

    @cached_property
    def _size_of_terms(self) -> float:
        return float(abs(self.iterate.gradient).dot(abs(self.iterate.x)))

    def _judged(self, x: PETSc.Vec, size: float, solved: bool) -> Move:
        model, iterate, d, controls = self.model, self.iterate, self.rule.d, self.model.controls
        point = model.at(controls.clip(x, iterate.x))
        point, solved = (point, True) if solved else model.solve_state(point)
        if not solved:
            return Move(point, size, math.inf)
        rise = self._bending(point) + iterate.gradient.dot(point.x - iterate.x)
        rise += controls.sparse_cost(point.x, iterate.x) - _NOISE * self._size_of_terms
        if (bounds := controls.state) and math.isfinite(rise):
            before = bounds.values(iterate.point.x)
            rise += bounds.rise(before, bounds.values(point.x) - before)
            rise -= _NOISE * float(model.comm.allreduce(abs(bounds.multipliers) @ abs(before)))
        if not model.traits.linear:  # near the end, the state's last error would hide the fall
            most = _STATE_ERROR * self._size_of_terms
            rise += min(max(iterate.y.dot(point.constraints), -most), most)
        violation = 0.0
        if limits := controls.limits:
            excess = abs(limits.excess(point.integrals)) - _NOISE / ROUNDING * iterate.row_noise
            violation = math.hypot(*(limits.scales * np.maximum(excess, 0)))
        fall = size * d.model_reduction(self.rule.merit)
        above = self.rule.merit * rise + violation - d.violation + fall
        bend = 2 * max(above, 0.0) / (size * d.length) ** 2 if math.isfinite(above) else math.inf
        return Move(point, size, bend, True, 1 - above / fall)
