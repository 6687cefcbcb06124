"""The risk of a random cost at a point, with its derivatives, from passes over the samples."""

import math
import weakref
from collections.abc import Callable, Hashable

import numpy as np
import scipy
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Shell, filled
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.uncertainty.failure import FAILURES, SampleFailure
from sisqo_pde.uncertainty.passes import Passes
from sisqo_pde.uncertainty.risk import Mean, Weighing

_MOST_PRODUCTS = 40
_IN_SPAN = 1e-10
_KEPT = 1e-3  # the share of a gradient that an update has to leave


def weights_of(batch: Batch) -> np.ndarray:
    if batch.weights is None:
        return np.full(len(batch), 1 / len(batch))
    return batch.weights[np.asarray(batch.numbers)]


def half_width(influences: np.ndarray) -> float:
    """Of the 95% interval of their mean."""
    if (count := len(influences)) < 2:
        return math.inf
    return float(
        scipy.special.stdtrit(count - 1, 0.975) * influences.std(ddof=1) / math.sqrt(count)
    )


class Remembered:
    """A linear map that costs a pass. Combinations of earlier arguments cost none.

    The tests of a step apply the Hessian to just such combinations of CG's directions.
    """

    def __init__(self, action: Callable[[PETSc.Vec], PETSc.Vec], scale: PETSc.Vec) -> None:
        self._action, self._scale = action, scale
        self._basis: list[PETSc.Vec] = []
        self._images: list[PETSc.Vec] = []

    def __call__(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        rest, size = x.copy(), math.sqrt(x.dot(self._scale * x))
        y.zeroEntries()
        for _ in range(2 if self._basis else 0):
            shares = (self._scale * rest).mDot(self._basis)
            rest.maxpy(-shares, self._basis)
            y.maxpy(shares, self._images)
        if (length := math.sqrt(rest.dot(self._scale * rest))) <= _IN_SPAN * size:
            return
        rest.scale(1 / length)
        image = self._action(rest)
        y.axpy(length, image)
        if len(self._basis) < _MOST_PRODUCTS:
            self._basis.append(rest)
            self._images.append(image)


class Objective:
    """What the points of one model share."""

    def __init__(self, passes: Passes, measure: Mean, quadratic: bool, like: PETSc.Vec) -> None:
        self.passes, self.measure, self.quadratic = passes, measure, quadratic
        self.one_hessian = False  # all samples have the same
        self.scale = filled(like, np.ones(like.local_size))  # gives the variables one unit
        self.constant: tuple[Batch | None, PETSc.Mat] = None, None  # Hessian
        self._anchor: tuple[Batch | None, PETSc.Vec, PETSc.Vec] = None, like, like
        self.latest = like  # the point of the last pass for a gradient or a constraint
        self.refusal = ""  # why a trial point last had no value
        self.failure: SampleFailure | None = None  # in the final pass
        self.error = math.nan  # of the final value

    def measure_in(self, scale: PETSc.Vec) -> None:
        """Take the diagonal of the current metric as the unit of the variables."""
        self.scale = scale

    def gradient(self, x: PETSc.Vec, batch: Batch, slopes: np.ndarray, keep: bool) -> PETSc.Vec:
        """A constant Hessian remembers the last step. That saves a pass, unless digits cancel."""
        (known, hessian), (anchored, where, before) = self.constant, self._anchor
        if known is batch and anchored is batch:
            gradient = before + hessian @ (x - where)
            if gradient.dot(gradient / self.scale) > _KEPT**2 * before.dot(before / self.scale):
                return gradient
        gradient = filled(x, self.passes.run("gradient", batch, x, slopes, keep)[0])
        self._anchor, self.latest = (batch, x, gradient), x
        return gradient

    def report(self, batch: Batch, costs: np.ndarray) -> None:
        """On the costs of the final pass."""
        self.error = half_width(self.measure.influences(costs)) if batch.weights is None else 0.0

    def findings(self) -> dict[str, object]:
        """What the end of a run has to tell."""
        failed = self.failure and self.failure.status in FAILURES
        return {
            "objective_error": self.error,
            "failure": self.failure if failed else None,
            "remark": self.refusal and f"A step had to be shortened: {self.refusal}",
        }


class ObjectiveAt:
    def __init__(self, objective: Objective, x: PETSc.Vec, measure: Mean | None = None) -> None:
        """`measure` stands in for the objective's own."""
        self._objective, self.x, self._measure = objective, x, measure or objective.measure
        self._costs: dict[Hashable, np.ndarray] = {}
        self._gradient: tuple[Hashable, np.ndarray | None, PETSc.Vec] = None, None, None
        self._averse = type(self._measure) is not Mean

    def known_costs(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Those of the whole sum with its weights, if they were needed here."""
        whole = self._objective.passes.whole
        return (self._costs[None], weights_of(whole)) if whole and None in self._costs else None

    def costs_of(self, batch: Batch) -> np.ndarray:
        """After `value` has found them."""
        return self._costs[_key(batch)]

    def _weighing(self, batch: Batch, keep: bool) -> Weighing:
        objective, key = self._objective, _key(batch)
        if key not in self._costs:
            [self._costs[key]] = objective.passes.run("costs", batch, self.x, keep)
        return self._measure.weigh(self._costs[key], weights_of(batch), key is None)

    def value(self, batch: Batch) -> float:
        """NaN if a sample fails, which shortens a step."""
        try:
            value = self._weighing(batch, keep=not batch.final).value
        except SampleFailure as failure:
            self._objective.failure = failure if batch.final else None
            if failure.status not in FAILURES or batch.final:
                raise
            self._objective.refusal = str(failure)
            return math.nan
        if batch.final:
            self._objective.report(batch, self.costs_of(batch))
        return value

    def gradient(self, batch: Batch, keep: bool = False) -> PETSc.Vec:
        slopes = self._weighing(batch, True).slopes if self._averse else weights_of(batch)
        key, known, gradient = self._gradient
        if known is None or key != _key(batch) or not np.array_equal(known, slopes):
            gradient = self._objective.gradient(self.x, batch, slopes, keep)
            self._gradient = _key(batch), slopes, gradient
        return gradient

    def curvature(self, batch: Batch, newton: bool) -> PETSc.Mat:
        objective, x = self._objective, self.x
        passes, (known, matrix) = objective.passes, objective.constant
        if known is batch:
            return matrix
        slopes, bends = weights_of(batch), np.zeros(len(batch))
        if not objective.quadratic:
            # The step size needs both, and later each sample will have moved on to a trial point.
            _, slopes, bends = self._weighing(batch, keep=True)
            self.gradient(batch, keep=True)
        if np.count_nonzero(bends) < 2:
            bends = 0 * bends
        if objective.one_hessian:
            slopes = slopes.sum() * (np.arange(len(slopes)) == slopes.argmax())

        owner = weakref.proxy(objective)  # which keeps a constant Hessian

        def product(d: PETSc.Vec) -> PETSc.Vec:
            # A constant Hessian is taken where the samples' states are known.
            where = owner.latest if owner.quadratic else x
            sums = passes.run("product", batch, where, d.array_r, slopes, bends, newton)
            total, centre = (filled(x, values) for values in sums)
            if bends.any():
                total.axpy(-centre.dot(d) / bends.sum(), centre)
            return total

        matrix = Shell.of(x.comm.tompi4py(), x.sizes, x.sizes, Remembered(product, objective.scale))
        if objective.quadratic:
            objective.constant = batch, matrix
        return matrix


def _key(batch: Batch) -> Hashable:
    return batch.numbers if batch.weights is None else None
