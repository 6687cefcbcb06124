"""A convex problem in the controls alone, as dense arrays, and its solution by Clarabel."""

from dataclasses import dataclass, field

import clarabel
import numpy as np
from scipy import sparse

_STEP_TOLERANCE = 1e-7  # relative; a thousand times below the error that a verdict allows
_QP_TOLERANCES = 1e-13, 1e-11, 1e-10  # rounding can keep Clarabel from the first
_MOST_STEPS = 60
_MEMORY = 4  # of the nonmonotone line search, which lets Newton's steps cross the kinks of CVaR


@dataclass
class DenseProgram:
    """Minimize risk(cost_i(x)) + sparsity'|x| within the limits, where cost_i is quadratic.

    The risk is the CVaR at `level`, which for 0 is the mean. Arrays of costs have a sample first.
    """

    hessians: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray
    sparsity: np.ndarray
    feasible: np.ndarray  # a point that meets all limits
    level: float = 0.0
    limits: list[tuple[np.ndarray, float, float]] = field(default_factory=list)

    def limit(self, rows: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float) -> None:
        """Require lower <= rows @ x <= upper."""
        rows = np.atleast_2d(rows)
        lowers, uppers = (np.broadcast_to(side, len(rows)) for side in (lower, upper))
        self.limits += [row for row in zip(rows, lowers, uppers, strict=True) if row[0].any()]

    def costs(self, x: np.ndarray) -> np.ndarray:
        return (0.5 * self.hessians @ x + self.slopes) @ x + self.offsets

    def objective(self, x: np.ndarray) -> float:
        """Rockafellar and Uryasev's formula for CVaR has its minimum at one of the costs."""
        costs = self.costs(x)
        excess = np.maximum(costs - costs[:, None], 0) @ self.weights
        return float((costs + excess / (1 - self.level)).min() + self.sparsity @ abs(x))

    def unconstrained(self) -> np.ndarray:
        """The minimizer of the mean cost, without limits or sparsity."""
        hessian = np.tensordot(self.weights, self.hessians, 1)
        return np.linalg.solve(hessian, -self.weights @ self.slopes)

    def solve(self) -> np.ndarray:
        """By a sequence of QPs. For the mean the first is exact, and the next ones refine it."""
        x, shares, size = self.feasible, self.weights, abs(self.unconstrained()).max()
        values = [self.objective(x)]
        for _ in range(_MOST_STEPS):
            step, shares = self._step(x, shares)
            if abs(step).max() <= _STEP_TOLERANCE * size:
                return x + step
            while self.objective(x + step) > max(values[-_MEMORY:]) * (1 + 1e-10):
                step /= 2
            x = x + step
            values.append(self.objective(x))
        raise ArithmeticError("The dense QPs do not settle.")

    def _step(self, x: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's step, and the new share of each sample in the risk.

        The QP's variables are the step, |x + step|, CVaR's threshold and each sample's excess.
        """
        n, samples = len(x), len(self.weights)
        step, size, threshold, excess = np.split(np.eye(2 * n + 1 + samples), [n, 2 * n, 2 * n + 1])
        gradients, costs = self.hessians @ x + self.slopes, self.costs(x)
        equal, below = [(step[:0], x[:0])], []
        if self.level:
            slope = threshold[0] + self.weights @ excess / (1 - self.level)
            below += [(gradients @ step - threshold - excess, costs.max() - costs)]
            below += [(-excess, 0 * costs)]
        else:
            slope = self.weights @ gradients @ step
            equal += [(np.vstack([threshold, excess]), np.zeros(1 + samples))]
        priced = self.sparsity > 0
        equal += [(size[~priced], 0 * x[~priced])]
        below += [((sign * step - size)[priced], -sign * x[priced]) for sign in (1, -1)]
        for row, lower, upper in self.limits:
            sides = [(1, upper)] if lower == upper else [(1, upper), (-1, lower)]
            for sign, side in sides:
                if np.isfinite(side):
                    pair = sign * row[None] @ step, np.array([sign * (side - row @ x)])
                    (equal if lower == upper else below).append(pair)

        hessian = step.T @ np.tensordot(shares, self.hessians, 1) @ step
        found, multipliers = _solve_qp(hessian, slope + self.sparsity @ size, equal, below)
        return found[:n], multipliers[:samples] if self.level else shares


type _Rows = list[tuple[np.ndarray, np.ndarray]]  # blocks of a matrix and of its right-hand side


def _solve_qp(
    hessian: np.ndarray, slope: np.ndarray, equal: _Rows, below: _Rows
) -> tuple[np.ndarray, np.ndarray]:
    """The minimizer, and the multipliers of the inequalities."""
    matrix, sides = (np.concatenate(blocks) for blocks in zip(*equal, *below, strict=True))
    count, scale = sum(len(side) for _, side in equal), 1 / hessian.diagonal().mean()
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(sides) - count)]
    upper, rows = sparse.csc_matrix(np.triu(scale * hessian)), sparse.csc_matrix(matrix)
    for tolerance in _QP_TOLERANCES:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        found = clarabel.DefaultSolver(upper, scale * slope, rows, sides, cones, settings).solve()
        if "Solved" in str(found.status):
            return np.array(found.x), np.array(found.z)[count:] / scale
    raise ArithmeticError(f"Clarabel ends as {found.status}.")
