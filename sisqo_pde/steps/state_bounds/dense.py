"""With few controls: their responses once, then a dense QP that gains violated nodes as rows."""

from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
import piqp
from petsc4py import PETSc

from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.deadline import check_time
from sisqo_pde.sqp.model import ModelPoint
from sisqo_pde.sqp.solver import Tangential
from sisqo_pde.sqp.state_bounds import StateBounds
from sisqo_pde.steps.reduced.projected_metric import ProjectedMetric
from sisqo_pde.steps.state_bounds.program import Program, Solution

_MET = 1e-10  # a violation that needs no row, relative to its part of the state
_UNMET = 1e-7  # likewise, one that shows that no control meets the bounds
_LEAST_ROWS = 32  # of one round, if so many stretches of the values are violated
_RAY = 1e6  # the length of a step along a ray, in steps
_FAR = 1e12  # a limit so many steps away is none


class Responses(Protocol):
    """To all controls. An array of controls has those of all ranks, one rank after another."""

    def extend(self, control: np.ndarray) -> PETSc.Vec:
        """A change of the control, with that of the state."""

    def reduce(self, gradient: PETSc.Vec) -> PETSc.Vec:
        """Z' times a gradient."""

    def image(self, control: np.ndarray) -> np.ndarray:
        """The change of this rank's bounded values."""

    def rows(self, entries: np.ndarray) -> np.ndarray:
        """Of the matrix of `image`."""

    def reduced(self, hessian: PETSc.Mat) -> np.ndarray:
        """Z'HZ."""


class StoredResponses:
    """One solve for each control."""

    def __init__(self, metric: ProjectedMetric, bounds: StateBounds, point: ModelPoint) -> None:
        self._metric, self._bounds, self._point = metric, bounds, point
        self.reduce = metric.elimination.reduce

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Z', and the transpose of `image`."""
        metric, bounds = self._metric, self._bounds
        unit, (own, count) = metric.control.diagonal.duplicate(), metric.layout.sizes[1]
        basis = np.empty((count, metric.layout.size[0]))
        apart = not metric.layout.sizes[0][1]  # the bounded values are no variables
        images = np.empty((count, len(bounds.lower))) if apart else basis[:, : len(bounds.lower)]
        for j in range(count):
            check_time()
            unit.array[:] = unit.owner_range[0] + np.arange(own) == j
            u = metric.elimination.extend(unit)
            basis[j], images[j] = u.array_r, bounds.image(self._point.x, u)
        return basis, images

    def extend(self, control: np.ndarray) -> PETSc.Vec:
        return self._vector(control @ self._matrices[0])

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        vector = self._metric.layout.join()
        vector.array[:] = values
        return vector

    def image(self, control: np.ndarray) -> np.ndarray:
        return control @ self._matrices[1]

    def rows(self, entries: np.ndarray) -> np.ndarray:
        return self._matrices[1][:, entries].T

    def reduced(self, hessian: PETSc.Mat) -> np.ndarray:
        basis = self._matrices[0]
        blocks = [
            np.array([(hessian @ self._vector(u)).array_r.copy() for u in some]) @ basis.T
            for some in np.array_split(basis, 1 + len(basis) // 64)
        ]
        return self._bounds.comm.allreduce(np.vstack(blocks))


class DenseQp:
    def __init__(self, comm: MPI.Comm, responses: Responses) -> None:
        self._comm, self._responses, self.reduce = comm, responses, responses.reduce

    def _whole(self, part: np.ndarray, axis: int = 0) -> np.ndarray:
        return np.concatenate(self._comm.allgather(part), axis)

    def extend(self, control: PETSc.Vec) -> PETSc.Vec:
        return self._responses.extend(self._whole(control.array_r))

    def solve(self, program: Program, guess: PETSc.Vec | None) -> Tangential:
        responses, whole = self._responses, self._whole
        bounds, region = program.bounds, program.region
        hessian = responses.reduced(program.subproblem.hessian)
        hessian, scale = (hessian + hessian.T) / 2, np.sqrt(whole(region.diagonal))
        spectrum = np.linalg.eigvalsh(hessian / np.outer(scale, scale))
        if spectrum[0] < -(rounding := 1e-12 * abs(spectrum[-1])):
            return Tangential(None, 0, shift=2 * (program.subproblem.shift - spectrum[0]))
        gradient = responses.reduce(program.gradient)
        limits = (whole(a) for a in (region.lower, region.upper, region.zero, region.weights))
        qp = _Qp(hessian, spectrum[0] > rounding, whole(gradient.array_r), scale, *limits)
        given = whole(region.rows, 1), region.least, region.most
        # The multipliers tell which nodes mattered before.
        taken, step = np.flatnonzero(program.multipliers), None
        while True:
            check_time()
            own = responses.rows(taken), program.lower[taken], program.upper[taken]
            rows = [whole(part) for part in own]
            rows[0] = _without_noise(rows[0], scale, [whole(m[taken]) for m in bounds.parts.masks])
            # Rounding may differ between the ranks, so one of them speaks for all.
            found = qp.solve(given, rows) if self._comm.rank == 0 else None
            step, held, forces, unmet = self._comm.bcast(found)
            values = program.values + responses.image(step)
            scales = np.maximum(bounds.scales(values), bounds.scales(program.values))
            excess = (abs(bounds.excess(values)) - unmet) / np.where(scales > 0, scales, 1)
            excess[taken] = 0
            new = _peaks(excess - _MET, max(len(step) // self._comm.size, _LEAST_ROWS))
            if not self._comm.allreduce(len(new)):
                break
            taken = np.r_[taken, new]
        status, unbounded, iterations = self._comm.bcast(
            (qp.status.name, qp.unbounded, qp.iterations)
        )
        if unbounded:
            return Tangential(None, iterations, shift=2 * program.subproblem.shift or 1.0)
        # At its limit of iterations it is mostly near rounding error, and the step's test decides.
        if status not in ("PIQP_SOLVED", "PIQP_MAX_ITER_REACHED"):
            failure = Breakdown.saying("krylov_stalled", f"The dense QP failed with {status}.")
            return Tangential(None, iterations, failure)
        multipliers = np.zeros(len(values))
        first = sum(self._comm.allgather(len(taken))[: self._comm.rank])
        multipliers[taken] = forces[first : first + len(taken)]
        mine = slice(*gradient.owner_range)
        solution = Solution(
            step[mine], held[mine], multipliers, unmet * bounds.violated(values, _UNMET)
        )
        return Tangential(program.judge(solution), iterations)


def _without_noise(rows: np.ndarray, scale: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    """With zeros in the rows of nodes that only rounding moves, beside the others of their part."""
    lengths = np.linalg.norm(rows / scale, axis=1)
    longest = np.select(parts, [lengths.max(initial=0, where=part) for part in parts])
    return rows * (lengths > 1e-14 * longest)[:, None]


def _peaks(values: np.ndarray, stretches: int) -> np.ndarray:
    """The largest positive entry of each stretch. Neighbours mostly say the same."""
    length = max(-(-len(values) // stretches), 1)
    padded = np.r_[values, np.zeros(stretches * length - len(values))]
    peaks = padded.reshape(stretches, length).argmax(axis=1) + length * np.arange(stretches)
    return peaks[padded[peaks] > 0]


type _Rows = tuple[np.ndarray, ...] | list[np.ndarray]  # a matrix, and the limits of its image


class _Qp:
    """For PIQP (Schwan et al., 2023), in units in which the Hessian and the step are about 1."""

    def __init__(
        self,
        hessian: np.ndarray,
        definite: bool,
        gradient: np.ndarray,
        least_scale: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        zero: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._scale = scale = np.maximum(np.sqrt(abs(hessian.diagonal())), least_scale)
        self._hessian, self._gradient = hessian / np.outer(scale, scale), gradient / scale
        self._lower, self._upper, self._zero, self._weights = lower, upper, zero, weights / scale
        self._definite, self.iterations = definite, 0
        self.status = piqp.PIQP_UNSOLVED
        self.unbounded = False  # the last step is only a long one along a ray

    def solve(self, given: _Rows, nodes: _Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The step, where it is held, the multipliers of the nodes, and their least violation."""
        scale, kinked, count = self._scale, np.flatnonzero(self._weights), len(self._scale)
        rows, least, most = (np.concatenate(pair) for pair in zip(given, nodes, strict=True))
        rows = rows / scale
        lengths = np.linalg.norm(rows, axis=1)
        is_node = np.arange(len(rows)) >= len(given[1])
        moved = lengths > 0
        lengths[~moved] = 1
        missed = np.maximum(least, -most).clip(0)
        unit = max(abs(self._gradient).max(), (missed / lengths)[moved].max(initial=0)) or 1.0
        to_qp = scale / unit
        unmet = float(missed[~moved & is_node].max(initial=0))
        # The variables are the step, and then the sizes of the entries with an L1 cost.
        pick, eye, zero = np.eye(count)[kinked], np.eye(len(kinked)), (to_qp * self._zero)[kinked]
        matrix = np.block(
            [
                [(rows / lengths[:, None])[moved], np.zeros((moved.sum(), len(eye)))],
                [-pick, eye],
                [pick, eye],
            ]
        )
        open_sides, open_sizes = np.full(2 * len(eye), np.inf), np.full(len(eye), np.inf)
        limits = (
            np.r_[(least / lengths / unit)[moved], -zero, zero],
            np.r_[(most / lengths / unit)[moved], open_sides],
        )
        box = np.r_[to_qp * self._lower, -open_sizes], np.r_[to_qp * self._upper, open_sizes]
        hessian = np.pad(self._hessian, (0, len(eye)))
        gradient = np.r_[self._gradient, self._weights[kinked]] / unit
        result, solved = self._run(hessian, gradient, matrix, limits, box)
        if self._definite and self.status == piqp.PIQP_DUAL_INFEASIBLE:
            # There is no ray. Without any limit, PIQP takes a nearly flat direction for one.
            box = box[0].clip(min=-_FAR / 2), box[1].clip(max=_FAR / 2)
            result, solved = self._run(hessian, gradient, matrix, limits, box)
        self.unbounded = self.status == piqp.PIQP_DUAL_INFEASIBLE
        if self.unbounded:  # the nodes that would stop it may not be rows yet
            hessian = hessian + np.eye(len(hessian)) / _RAY
            result, solved = self._run(hessian, gradient, matrix, limits, box)
        if not solved and is_node[moved].any():
            give = np.r_[(is_node / lengths / unit)[moved], np.zeros(2 * len(eye))]
            unmet = max(unmet, self._least_violation(matrix, limits, box, give))
            wider = limits[0] - 1.001 * unmet * give, limits[1] + 1.001 * unmet * give
            result, _ = self._run(hessian, gradient, matrix, wider, box)
        x, image = result.x[:count], matrix @ result.x
        held = np.full(count, np.nan)
        duals, slacks = result.z_l[moved.sum() :], (image - limits[0])[moved.sum() :]
        at_zero = kinked[(duals > slacks).reshape(2, -1).all(axis=0)]
        held[at_zero] = self._zero[at_zero]
        held = np.where(result.z_bl[:count] > x - box[0][:count], self._lower, held)
        held = np.where(result.z_bu[:count] > box[1][:count] - x, self._upper, held)
        forces = np.zeros(len(rows))
        forces[moved] = (result.z_u - result.z_l)[: moved.sum()]
        return x / to_qp, held, (unit * forces / lengths)[is_node], 1.001 * unmet

    def _least_violation(
        self, matrix: np.ndarray, limits: _Rows, box: _Rows, give: np.ndarray
    ) -> float:
        """The least t for which the limits, each wider by t times `give`, can be met."""
        unit, free = np.median(give[give > 0]), np.full(len(give), np.inf)
        column = give[:, None] / unit
        both = np.block([[matrix, column], [matrix, -column]])
        gradient = np.r_[np.zeros(matrix.shape[1]), 1.0]
        sides = np.r_[limits[0], -free], np.r_[free, limits[1]]
        box = np.r_[box[0], 0.0], np.r_[box[1], np.inf]
        result, _ = self._run(1e-12 * np.eye(len(gradient)), gradient, both, sides, box)
        return max(float(result.x[-1]), 0.0) / unit

    def _run(
        self,
        hessian: np.ndarray,
        gradient: np.ndarray,
        matrix: np.ndarray,
        limits: _Rows,
        box: _Rows,
    ) -> tuple[piqp.Result, bool]:
        solver = piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs, settings.eps_rel = 1e-12, 1e-12
        settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-15, 1e-14
        settings.max_iter = 60
        sides = [np.where(abs(a) < _FAR, a, np.copysign(np.inf, a)) for a in (*limits, *box)]
        used = np.isfinite(sides[0]) | np.isfinite(sides[1])
        sides[0] = np.where(used, sides[0], -_FAR)  # PIQP warns of a row without limits
        rows = (np.asfortranarray(matrix), *sides[:2]) if len(matrix) else (None,) * 3
        solver.setup(np.asfortranarray(hessian), gradient, None, None, *rows, *sides[2:])
        solver.solve()
        result = solver.result
        self.iterations += result.info.iter
        self.status = result.info.status
        return result, bool(result.info.primal_res <= 1e-8)
