"""Measure random PDEs: `python -m experiments.benchmark.uncertain [PART ...]`.

`speed` and `ranks` are the default. They take wall-clock times, so use a quiet machine with two
cores. `sample` and `sources` take CPU times, for about a minute each. `work`, `memory` and
`bound` count, and take several minutes together.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import sisqo_pde as sp  # it has to come before DOLFINx

# isort: split
import numpy as np

from experiments.benchmark import (
    uncertain_honesty,
    uncertain_problem,
    uncertain_rivals,
    uncertain_samples,
)
from experiments.benchmark.uncertain_problem import by_node, problem
from sisqo_pde.api import session
from sisqo_pde.driver.ending import run_to_end
from sisqo_pde.linalg.blocks import applied
from sisqo_pde.sampling.averaging import average

ACCURACY = 1e-4
_TOLERANCES = (1e-2, 5e-3, 3e-3, 2e-3, 1.5e-3, 1e-3, 5e-4, 3e-4, 1e-4)


def _optimum(cells: int, terms: int) -> Callable[[np.ndarray], float]:
    """The distance from it. It comes from the hand-written solver."""
    optimum, _ = uncertain_rivals.handwritten(cells, terms, lambda _: False, most=25)
    return partial(uncertain_rivals.Grid(cells).distance, optimum=optimum)


def speed(cells: int, terms: int, clock: Callable[[], float] = time.perf_counter) -> str:
    """From the mesh to the control, with compiled forms. The best of three, but L-BFGS once."""
    distance = _optimum(cells, terms)

    def near(control: np.ndarray) -> bool:
        return distance(control) <= ACCURACY

    def ours(tol: float) -> tuple[np.ndarray, int]:
        result = sp.solve(problem(cells, terms), tol=tol)
        return by_node(result.control, cells), round(result.pde_solves / (2 * terms))

    # The others stop by the true error, so we get the loosest tolerance that reaches it.
    tol = next(tol for tol in _TOLERANCES if near(ours(tol)[0]))
    uncertain_rivals.quasi_newton(2, 1, lambda _: True)
    solvers: dict[str, tuple[Callable[[], tuple[np.ndarray, int]], int]] = {
        f"sisqo-pde, `tol={tol:g}`": (partial(ours, tol), 3),
        "hand-written SciPy": (partial(uncertain_rivals.handwritten, cells, terms, near), 3),
        "SOUPy's method, re-implemented": (
            partial(uncertain_rivals.quasi_newton, cells, terms, near),
            1,
        ),
    }
    lines = [f"| {cells}² cells, {terms} samples | seconds | passes | error |", "|---|---|---|---|"]
    for name, (solve, repeats) in solvers.items():
        seconds = []
        for _ in range(repeats):
            start, (control, passes) = clock(), solve()
            seconds.append(clock() - start)
        lines.append(f"| {name} | {min(seconds):.3g} | {passes} | {distance(control):.1e} |")
    return "\n".join(lines)


def _command(cells: int, terms: int, *more: str) -> list[str]:
    file, sizes = uncertain_problem.__file__, ["-p", f"cells={cells}", "-p", f"terms={terms}"]
    return [sys.executable, "-m", "sisqo_pde", "solve", file, *sizes, "--json", "--quiet", *more]


def _seconds(*commands: list[str]) -> float:
    """Of the slowest of these solves, which run at the same time."""
    running = [
        subprocess.Popen(c, stdout=subprocess.PIPE, stderr=subprocess.PIPE) for c in commands
    ]
    outputs = [process.communicate() for process in running]
    for process, (_, errors) in zip(running, outputs, strict=True):
        if process.returncode:
            raise RuntimeError(errors.decode())
    return float(max(json.loads(output)["seconds"] for output, _ in outputs))


def ranks(cells: int, terms: int) -> str:
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    _seconds(_command(2, 2))
    serial = _seconds(*[_command(cells, terms)] * 2)
    shared = _seconds([launcher, "-n", "2", *_command(cells, terms, "--sample-groups", "2")])
    return (
        f"With {cells}² cells and {terms} samples, two serial runs at once take {serial:.3g} s, "
        f"and one run on two ranks over samples {shared:.3g} s: "
        f"{serial / (2 * shared):.0%} of their throughput."
    )


def _solves(cells: int, terms: int, distance: Any, **options: Any) -> tuple[int, int, float]:
    """Until the control's error first is 5%, and until the run ends by itself, with that error."""
    statement, first = problem(cells, terms), []
    with session.create_run(
        statement, sp.Options(tol=0.05, exact_objective=False, **options)
    ) as run:
        model: Any = run.model

        def watch(_: Any) -> None:
            x = run.progress.point.x
            if run.progress.blocks:
                x = average(run.progress.blocks, partial(applied, model.controls.mass)).x
            if distance(by_node(model.fields.unpack("variables", x)["control"], cells)) <= 0.05:
                first.append(counts[-1])

        # A row is shown after the next gradient, which the iterate did not need.
        counts, estimate = [0], run.estimator.estimate

        def counted(point: Any) -> Any:
            counts.append(int(model.passes.solves()[0][0]))
            return estimate(point)

        run.estimator.estimate = counted  # type: ignore[method-assign]
        result = run_to_end(run, watch)
    error = distance(by_node(result.control, cells))
    return min(first, default=result.pde_solves), result.pde_solves, error


def work(cells: int, terms: int, seeds: int = 3) -> str:
    distance = _optimum(cells, terms)
    lines = ["| estimator | solves to an error of 5% | to its own stop | error there |"]
    lines.append("|---|---|---|---|")
    for name, seed in [*(("auto", seed) for seed in range(seeds)), ("full", 0)]:
        first, last, error = _solves(cells, terms, distance, estimator=name, seed=seed)
        lines.append(f"| `{name}`, seed {seed} | {first:,} | {last:,} | {error:.1e} |")
    return "\n".join(lines)


def memory(cells: int, terms: int, budget: float = 20) -> str:
    lines = ["| terms | `sample_memory` | peak memory (MB) |", "|---|---|---|"]
    for count, allowed in ((terms // 8, 0), (terms // 8, budget), (terms, budget), (terms, None)):
        code = f"from {__spec__.name} import peak; print(peak({cells}, {count}, {allowed}))"
        done = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE)
        lines.append(f"| {count:,} | {allowed} | {int(done.stdout) / 1e6:.0f} |")
    return "\n".join(lines)


def peak(cells: int, terms: int, budget: float | None) -> int:
    """Bytes, over the first iteration."""
    options: Any = {"estimator": "full", "max_iterations": 1, "exact_objective": False}
    sp.solve(problem(cells, terms), sample_memory=budget, **options)
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def main(arguments: list[str] | None = None) -> int:
    parts: dict[str, tuple[Callable[..., str], tuple[int, ...], tuple[int, ...]]] = {
        "speed": (speed, (64, 64), (6, 4)),
        "ranks": (ranks, (64, 400), (4, 4)),
        "sample": (uncertain_samples.sample, (400, 8, 16, 32, 64), (3, 4)),
        "sources": (uncertain_samples.sources, (32, 256, 2), (8, 4, 1)),
        "work": (work, (8, 10_000), (3, 20)),
        "memory": (memory, (48, 400), (4, 16)),
        "bound": (uncertain_honesty.report, (100,), (1,)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.parts if name not in parts]:
        parser.error(f"unknown part {unknown[0]!r}; the parts are {', '.join(parts)}")
    for name in given.parts or ["speed", "ranks"]:
        measure, full, quick = parts[name]
        print(measure(*quick if given.quick else full), end="\n\n", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
