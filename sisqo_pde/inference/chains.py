"""Run Markov chains over groups of ranks, keep them on disk, and judge them."""

import math
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from sisqo_pde.errors import InputError
from sisqo_pde.inference.diagnostics import effective_size, r_hat
from sisqo_pde.inference.gaussian import Laplace
from sisqo_pde.inference.inputs import Inputs, source_of
from sisqo_pde.inference.walker import Walk, Walker
from sisqo_pde.io.storage.archive import MANIFEST, Archive, KeyCache, write_archive
from sisqo_pde.io.storage.run_folder import claimed
from sisqo_pde.io.storage.supervision import StopSignals
from sisqo_pde.process.groups import Team
from sisqo_pde.process.parallel import on_root, together
from sisqo_pde.process.runtime import is_root
from sisqo_pde.reduced.model import ReducedModel
from sisqo_pde.reduced.point import ReducedPoint
from sisqo_pde.sampling.sources import Distribution, FiniteSum
from sisqo_pde.statement.doubts import doubt
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.uncertainty.groups import partition_of

KIND = "sisqo-pde chain"
_SAVE_SECONDS = 60.0
_MOST_R_HAT, _LEAST_SIZE = 1.05, 100
_NUMBERS = ("done", "size", "accepted", "failed", "stride")


class Chains:
    """What `Posterior.mcmc` returns. All numbers are the same on every rank.

    Attributes:
        mean: Of the control, as a Result holds one.
        std: Its standard deviation, likewise.
        trace: Arrays over chains and steps, by name: `objective`, the scalar controls (`control`,
            or `control_0` and so on), the leading eigenvectors' `modes`, and each form.
        ess: For each of those, the effective sample size.
        rhat: Likewise, the rank-normalized split R-hat.
        error: Likewise, the standard error of its mean.
        acceptance: The share of accepted proposals in each chain.
        mixed: Whether each R-hat is at most 1.05, and each effective sample size at least 100.
    """

    def __init__(
        self,
        problem: ControlProblem,
        gaussian: Laplace,
        walks: list[Walk],
        shapes: dict[str, tuple[int, ...]],
    ) -> None:
        self._problem, self._prior = problem, gaussian.prior
        self._kept = [control for walk in walks for control in walk.kept]
        records = np.array([walk.trace for walk in walks])
        first, second = np.mean([walk.sums for walk in walks], axis=0) / records.shape[1]
        self.mean = self._prior.published(gaussian.centre + first)
        deviations = np.sqrt(np.maximum(second - first**2, 0))
        self.std = self._prior.published(deviations, "control_deviation")
        self.acceptance = np.array([walk.accepted / len(walk.trace) for walk in walks])

        def named(values: np.ndarray) -> dict[str, Any]:
            parts = np.split(values, np.cumsum([*map(math.prod, shapes.values())])[:-1], axis=-1)
            pairs = zip(shapes.items(), parts, strict=True)
            return {name: a.reshape(a.shape[:-1] + shape)[()] for (name, shape), a in pairs}

        columns = np.moveaxis(records, 2, 0)
        sizes, ratios = (np.array([*map(f, columns)]) for f in (effective_size, r_hat))
        self.trace, self.ess, self.rhat = named(records), named(sizes), named(ratios)
        self.error = named(records.std(axis=(0, 1)) / np.sqrt(sizes))
        self._worst = f"R-hat is up to {ratios.max():.3f}, and the effective sample size down to "
        self._worst += f"{sizes.min():.0f}"
        self.mixed = bool(ratios.max() <= _MOST_R_HAT and sizes.min() >= _LEAST_SIZE)
        if not self.mixed:
            doubt(
                f"The chains have not mixed: {self._worst}. Their means and spreads may be far "
                "from the posterior's. Take more steps. If that does not help, the posterior has "
                "several modes, or is far from its Laplace approximation."
            )
        if failed := sum(walk.failed for walk in walks):
            doubt(
                f"The PDE or the objective failed at {failed} proposal(s). They were rejected, so "
                "the chains sample only the part of the posterior in which it can be solved."
            )

    def __repr__(self) -> str:
        chains, steps = self.trace["objective"].shape
        return (
            f"{chains} chain(s) of {steps} steps, {self.acceptance.mean():.0%} accepted, "
            f"{'mixed' if self.mixed else 'NOT mixed'}: {self._worst}."
        )

    def samples(self, inputs: Inputs = None) -> Distribution | FiniteSum:
        """Up to 63 evenly spaced controls of each chain. See `Posterior.samples` for `inputs`."""
        return source_of(
            self._problem, self._prior, inputs, self._kept.__getitem__, len(self._kept)
        )

    def to_arviz(self) -> Any:
        """The trace, for ArviZ's plots and summaries. It needs the extra `sisqo-pde[arviz]`."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ: pip install arviz.") from None
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self.trace)
        return arviz.from_dict({"posterior": self.trace})


def run_chains(
    problem: ControlProblem,
    parts: tuple[Laplace, ReducedModel, ReducedPoint],
    names: list[str],
    counts: tuple[int, int, int, int],
    saving: tuple[Path, bool] | None,
    groups: int,
    progress: bool | None,
) -> Chains:
    """`counts` are the steps, the chains, the warm-up and the seed. `saving` may allow resuming."""
    (steps, chains, warmup, seed), comm = counts, problem.comm
    walker, everyone = Walker(*parts, warmup, seed), MPI.COMM_WORLD if groups != 1 else comm
    shapes = walker.shapes(problem._listed)
    if taken := shapes.keys() & set(names):
        raise InputError(f"The trace has a {taken.pop()!r} already. Give the form another name.")
    shapes |= dict.fromkeys(names, ())
    across = Team(comm, groups)._across  # here the groups are equals, and none serves another
    own = range(chains)[across.rank :: across.size]
    with ExitStack() as stack:
        if groups != 1:
            stack.callback(across.Free)
        partitions = across.allgather(partition_of(problem))
        with together(everyone):
            if len(set(partitions)) > 1:
                raise InputError("The groups of ranks split the mesh in different ways.")
        store, stop = None, None
        if saving:
            stack.enter_context(claimed(saving[0], everyone))
            stop = stack.enter_context(StopSignals())
            store = _Store(saving[0], parts, {"warmup": warmup, "seed": seed, "forms": names})
            if not saving[1] and on_root(everyone, lambda: any(saving[0].glob("chain-*"))):
                raise InputError(
                    f"{saving[0]} holds earlier chains. Choose another, or resume=True."
                )
        with together(everyone):
            walks = [(store and store.load(n, warmup + steps)) or walker.begin(n) for n in own]
        bar = _Bar(progress, sum(warmup + steps - walk.done for walk in walks))
        with together(everyone):
            for walk in walks:
                while walk.done < warmup + steps and not (stop and stop.received(comm)):
                    walker.advance(walk)
                    bar.tick()
                    if store and comm.bcast(time.monotonic() > store.due):
                        store.save(walk)
                if store:
                    store.save(walk)
        bar.close()
        walks = sorted(
            (w for some in across.allgather(walks) for w in some), key=lambda w: w.number
        )
    if any(walk.done < warmup + steps for walk in walks):
        raise KeyboardInterrupt("The chains were interrupted and saved. Continue with resume=True.")
    return Chains(problem, parts[0], walks, shapes)


class _Store:
    """An archive for each chain, so that they resume on any groups of ranks."""

    def __init__(
        self, folder: Path, parts: tuple[Laplace, Any, ReducedPoint], settings: dict[str, Any]
    ) -> None:
        self._folder, self._prior, self._keys = folder, parts[0].prior, KeyCache()
        self._settings = settings | {"rank": len(parts[0].values)}
        self._objective, self.due = parts[2].value, time.monotonic() + _SAVE_SECONDS

    def save(self, walk: Walk) -> None:
        content = {name: getattr(walk, name) for name in _NUMBERS} | {"kept": len(walk.kept)}
        content |= {"settings": self._settings, "objective": self._objective}
        fields = self._prior.stored("control", [walk.noise, *walk.sums, *walk.kept])
        fields["trace"], path = np.array(walk.trace), self._folder / f"chain-{walk.number}"
        write_archive(path, KIND, content, fields, self._prior.comm, self._keys)
        self.due = time.monotonic() + _SAVE_SECONDS

    def load(self, number: int, most: int) -> Walk | None:
        path, comm = self._folder / f"chain-{number}", self._prior.comm
        if not on_root(comm, (path / MANIFEST).exists):
            return None
        archive = Archive(path, KIND, comm)
        content = archive.content
        for name, value in self._settings.items():
            if (stored := content["settings"][name]) != value:
                raise InputError(f"{path} was written with {name}={stored}, not {value}.")
        if not math.isclose(content["objective"], self._objective, rel_tol=1e-6, abs_tol=1e-6):
            raise InputError(f"{path} belongs to a posterior of other data or another prior.")
        if content["done"] > most:
            raise InputError(f"{path} has {content['done'] - most} more steps than are asked for.")
        rows = self._prior.restored("control", 3 + content["kept"], archive, self._keys)
        trace = np.zeros(archive.fields["trace"]["space"]["shape"])
        archive.read_into("trace", trace, self._keys)
        numbers = {name: content[name] for name in _NUMBERS}
        return Walk(number, rows[0], rows[1:3], **numbers, kept=[*rows[3:]], trace=[*trace])


class _Bar:
    """Shows the steps of the first group of ranks."""

    def __init__(self, wanted: bool | None, steps: int) -> None:
        self._shown = is_root() and (sys.stderr.isatty() if wanted is None else wanted)
        self._steps, self._done, self._began, self._due = steps, 0, time.monotonic(), 0.0

    def tick(self) -> None:
        self._done, now = self._done + 1, time.monotonic()
        if self._shown and (now >= self._due or self._done == self._steps):
            left = (now - self._began) * (self._steps / self._done - 1)
            bar = f"[{'#' * (30 * self._done // self._steps):<30}]"
            line = f"\rmcmc {bar} step {self._done} of {self._steps}, {left:.0f} s left  "
            print(line, end="", file=sys.stderr, flush=True)
            self._due = now + 0.2

    def close(self) -> None:
        if self._shown and self._done:
            print(file=sys.stderr)
