"""The posterior of an inverse problem, as the Gaussian that fits it at the best fit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ufl

from sisqo_pde.driver.result import Result
from sisqo_pde.errors import InputError
from sisqo_pde.inference.chains import Chains, run_chains
from sisqo_pde.inference.densities import Joint
from sisqo_pde.inference.gaussian import Laplace
from sisqo_pde.inference.inputs import Inputs, source_of
from sisqo_pde.inference.spectrum import leading_pairs
from sisqo_pde.inference.target import check_bayesian, target
from sisqo_pde.io.storage.archive import MANIFEST, Archive, KeyCache, write_archive
from sisqo_pde.io.storage.results import load_result
from sisqo_pde.io.storage.warm_start import variables_of
from sisqo_pde.linalg.blocks import filled
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.process.parallel import on_root
from sisqo_pde.reduced.model import ReducedModel
from sisqo_pde.reduced.point import ReducedPoint
from sisqo_pde.sampling.sources import Distribution, FiniteSum
from sisqo_pde.statement.doubts import doubt
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.values import require_count

KIND = "sisqo-pde posterior"
_OFF_CENTRE = 0.1  # standard deviations
_SAME = 1e-6  # two values of the objective, relative to 1 or to themselves


class Moments(NamedTuple):
    mean: float
    std: float


def posterior(
    problem: ControlProblem,
    result: Result | str | PathLike[str],
    *,
    tol: float = 0.01,
    max_rank: int = 2000,
    gauss_newton: bool = False,
) -> "Posterior":
    """The Laplace approximation: the Gaussian with the objective's Hessian at the best fit.

    It is exact if the observations are linear in the control. Collective.

    Args:
        problem: Each control has a prior, and the objective is the negative log-likelihood.
        result: What `solve` returned for it, or the folder of that.
        tol: The relative error of any standard deviation. Eigenvalues below 2 `tol` are left out.
        max_rank: The most Hessian products. Each keeps a vector of the control's size.
        gauss_newton: Leave the curvature of the PDE out of the Hessian.

    Returns:
        A Posterior. Its `warnings` say where it cannot be trusted, and are also issued.

    Raises:
        InputError: A control has no prior, the result does not fit, or the Hessian is not positive.
    """
    check_bayesian(problem)
    require_count("max_rank", max_rank, 1)
    if not (isinstance(tol, Real) and 0 < tol < 1):
        raise InputError(f"tol must be a number between 0 and 1, not {tol!r}.")
    if isinstance(result, str | PathLike):
        result = load_result(result, problem)
    if not isinstance(result, Result):
        raise InputError(f"posterior needs the Result of a solve, not a {type(result).__name__}.")
    prior = Joint(problem)
    with target(problem) as reduced:
        centre = variables_of(reduced.inner, result)
        point = reduced.at(centre)

        def misfit_product(white: np.ndarray) -> np.ndarray:
            image = point.product(filled(point.gradient, prior.colour(white)), not gauss_newton)
            if not math.isfinite(image.norm()):
                raise Breakdown("not_finite")
            return prior.colour(image.array_r, transposed=True) - white

        spectrum = leading_pairs(misfit_product, prior, 2 * tol, max_rank)
        if (least := spectrum.values.min(initial=0)) <= -1:
            raise InputError(
                f"The Hessian is not positive: in one direction the misfit's curvature is "
                f"{least:.3g} times the prior's. So this control is no minimum, and no Gaussian "
                "fits there. Solve to convergence, or from another start. gauss_newton=True "
                "leaves out the PDE's curvature."
            )
        gaussian = Laplace(prior, centre, spectrum.values, spectrum.vectors)
        warnings = list(_doubts(problem, result, reduced, point, gaussian))
        objective = point.value
    if not spectrum.complete:
        warnings.append(
            f"The spectrum is cut short after max_rank={max_rank} products, so the data are given "
            "too little weight, and the standard deviations are too large. Raise max_rank."
        )
    return Posterior(problem, gaussian, objective, spectrum.products, warnings)


def _doubts(
    problem: ControlProblem,
    result: Result,
    reduced: ReducedModel,
    point: ReducedPoint,
    gaussian: Laplace,
) -> Iterator[str]:
    centre, bounds = gaussian.centre, reduced.inner.controls.bounds
    held = problem.comm.allreduce(
        int(np.sum((centre <= bounds[0]) | (centre >= bounds[1]))) if bounds else 0
    )
    limited = problem.constraints or not (problem.state_lower is problem.state_upper is None)
    distance = gaussian.spread(point.gradient.array_r)
    off = f"about {distance:.2g} standard deviations from the most probable control"
    if not result.converged:
        yield (
            f"The solve did not converge ({result.status}), so the posterior is centred {off}, "
            "and its spread is taken at the wrong point. Continue the solve."
        )
    elif distance > _OFF_CENTRE and not (held or limited):
        yield f"The result lies {off}: it is of other data, or needs a smaller tol."
    if held:
        yield (
            f"Bounds are active at {held} unknown(s) of the control. The Gaussian ignores them, so "
            "its mean and spread are wrong there, and its draws cross them. mcmc keeps the bounds."
        )
    if limited:
        yield "The posterior ignores constraints and bounds on the state. Its draws may break them."


class Posterior:
    """What `posterior` returns. Fields are as a Result holds a control. Methods are collective.

    Attributes:
        mean: The best fit.
        std: The standard deviation at each node, or of each scalar.
        eigenvalues: Of the misfit's Hessian relative to the prior's, falling. In the direction of
            one, the data divide the variance by 1 plus it.
        hessian_products: How many were needed.
        warnings: What makes the approximation doubtful, in words.
    """

    def __init__(
        self,
        problem: ControlProblem,
        gaussian: Laplace,
        objective: float,
        products: int,
        warnings: list[str],
    ) -> None:
        self._problem, self._gaussian, self._objective = problem, gaussian, objective
        self.mean = gaussian.prior.published(gaussian.centre)
        self.eigenvalues, self.hessian_products = gaussian.values.copy(), products
        self.warnings = warnings
        for message in warnings:
            doubt(message)

    @cached_property
    def std(self) -> Any:
        return self._gaussian.prior.published(self._gaussian.deviations(), "control_deviation")

    def __repr__(self) -> str:
        values = self.eigenvalues
        return (
            f"Posterior of rank {len(values)} from {self.hessian_products} Hessian products. "
            f"The data outweigh the prior in {np.sum(values > 1)} direction(s)."
        )

    def eigenvector(self, index: int) -> Any:
        """The direction that belongs to an eigenvalue, one standard deviation of the prior long."""
        prior = self._gaussian.prior
        return prior.published(prior.colour(self._gaussian.vectors[index]), "eigenvector")

    def draw(self, rng: np.random.Generator) -> Any:
        """One sample. With `rng` in the same state on all ranks, their number does not matter."""
        return self._gaussian.prior.published(self._drawn(rng), "draw")

    def _drawn(self, rng: np.random.Generator) -> np.ndarray:
        return self._gaussian.at(self._gaussian.prior.noise(rng))

    def moments(
        self, form: ufl.Form, count: int | None = None, *, seed: int = 0, final: bool = False
    ) -> Moments:
        """The `mean` and `std` of a scalar form of the state and the controls.

        Args:
            form: In time it is summed over the steps, times `dt`.
            count: Of draws, with a state solve each. Without it the form is linearized at the
                best fit, which costs two solves.
            seed: Fixes the draws.
            final: Take the form in the last step alone.
        """
        require_count("count", 2 if count is None else count, 2)
        require_count("seed", seed, 0)
        with self._target([form], final) as (reduced, point):
            if count is None:
                slope = point.reduce(point.point.integral_gradients[0])[0]
                return Moments(
                    float(point.point.integrals[0]), self._gaussian.spread(slope.array_r)
                )
            draws = (self._drawn(np.random.default_rng([seed, i])) for i in range(count))
            values = np.array([reduced.at(z, earlier=point).point.integrals[0] for z in draws])
        return Moments(float(values.mean()), float(values.std(ddof=1)))

    def samples(
        self, inputs: Inputs = None, count: int | None = None, seed: int = 0
    ) -> Distribution | FiniteSum:
        """Draws, as the `samples` of another problem.

        Args:
            inputs: That problem's Function or Constant which takes the control's values, on any
                mesh of the domain. For several controls a list, with None for one to leave out.
                By default the controls themselves.
            count: Of the terms of a FiniteSum. Without it the samples are endless.
            seed: Fixes those terms.
        """
        prior = self._gaussian.prior
        if count is None:
            return source_of(self._problem, prior, inputs, self._drawn)
        require_count("count", count, 1)
        require_count("seed", seed, 0)
        return source_of(
            self._problem,
            prior,
            inputs,
            lambda index: self._drawn(np.random.default_rng([seed, index, 2])),
            count,
        )

    def mcmc(
        self,
        steps: int = 1000,
        *,
        chains: int = 4,
        warmup: int = 200,
        forms: Mapping[str, ufl.Form] | None = None,
        final: bool = False,
        seed: int = 0,
        checkpoint: str | PathLike[str] | None = None,
        resume: bool = False,
        sample_groups: int = 1,
        progress: bool | None = None,
    ) -> Chains:
        """Sample the true posterior by generalized pCN, which proposes from this Gaussian.

        Args:
            steps: Of each chain, after the warm-up. Each costs a state solve.
            chains: How many. They start from independent draws.
            warmup: Steps that tune the step size, and are not kept.
            forms: Scalar forms to record in each step, by name.
            final: Take them in the last time step alone.
            seed: Fixes the chains, on any number of ranks.
            checkpoint: A folder in which they are saved each minute, on Ctrl-C and at the end.
            resume: Continue the chains in that folder, up to `steps`.
            sample_groups: So many equal groups of ranks share the chains, as in `solve`.
            progress: Whether to show a bar. By default on a terminal.

        Returns:
            The chains. If they have not mixed, a warning says so.
        """
        for name, value, least in (("steps", steps, 4), ("chains", chains, 1), ("seed", seed, 0)):
            require_count(name, value, least)
        require_count("warmup", warmup, 0)
        if not isinstance(forms := forms or {}, Mapping):
            raise InputError("forms must be a dictionary from names to scalar forms.")
        if resume and checkpoint is None:
            raise InputError("resume=True needs checkpoint=FOLDER, the folder of the chains.")
        with self._target(list(forms.values()), final) as (reduced, point):
            return run_chains(
                self._problem,
                (self._gaussian, reduced, point),
                list(map(str, forms)),
                (int(steps), int(chains), int(warmup), int(seed)),
                None if checkpoint is None else (Path(checkpoint), resume),
                sample_groups,
                progress,
            )

    @contextmanager
    def _target(
        self, forms: Sequence[ufl.Form] = (), final: bool = False
    ) -> Iterator[tuple[ReducedModel, ReducedPoint]]:
        with target(self._problem, forms, final) as reduced:
            point = reduced.at(self._gaussian.centre)
            if not math.isclose(point.value, self._objective, rel_tol=_SAME, abs_tol=_SAME):
                raise InputError(
                    "The posterior is of other data or another prior: at its mean the objective "
                    f"was {self._objective:.9g}, and this problem's is {point.value:.9g}."
                )
            yield reduced, point

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> None:
        """Write posterior/ into `folder`, for `load_posterior`."""
        path, gaussian = Path(folder, "posterior"), self._gaussian
        if not overwrite and on_root(self._problem.comm, path.exists):
            raise InputError(
                f"{folder} holds a posterior already. Choose another, or overwrite=True."
            )
        content = {
            "eigenvalues": gaussian.values.tolist(),
            "objective": self._objective,
            "products": self.hessian_products,
            "warnings": self.warnings,
        }
        fields = gaussian.prior.stored("control", [gaussian.centre, *gaussian.vectors])
        write_archive(path, KIND, content, fields, self._problem.comm)


def load_posterior(folder: str | PathLike[str], problem: ControlProblem) -> Posterior:
    """Read a saved posterior, on any number of ranks. Collective.

    Args:
        folder: That of `Posterior.save`, or of the command's `--out`.
        problem: The one that it belongs to.

    Returns:
        The Posterior.

    Raises:
        InputError: The folder holds none, a damaged one, or one of another mesh, prior or data.
    """
    check_bayesian(problem)
    path = Path(folder, "posterior")
    if not on_root(problem.comm, (path / MANIFEST).exists):
        raise InputError(f"{folder} holds no saved posterior.")
    archive, prior = Archive(path, KIND, problem.comm), Joint(problem)
    content, values = archive.content, np.array(archive.content["eigenvalues"])
    rows = prior.restored("control", 1 + len(values), archive, KeyCache())
    gaussian = Laplace(prior, rows[0], values, rows[1:])
    found = Posterior(
        problem, gaussian, content["objective"], content["products"], content["warnings"]
    )
    with found._target():
        return found
