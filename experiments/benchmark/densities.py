"""Topology optimization with default settings. Times are CPU seconds on one rank.

The parts `fine` and `solid` take minutes, and run only if they are named.
"""

import argparse
import resource
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import sisqo_pde as sp
from experiments.benchmark import cantilever
from experiments.benchmark.density_problems import angle, beam, block, bridge
from problems import bracket, inverter

LEVEL = 0.9
FRESH = 2000  # loads on which designs are compared


def _timed[T](work: Callable[[], T]) -> tuple[T, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def _header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def _row(*cells: object) -> None:
    words = (f"{cell:.5g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(words)} |", flush=True)


def _solved(problem: sp.ControlProblem, **options: object) -> tuple[sp.Result, float]:
    result, seconds = _timed(partial(sp.solve, problem, **options))  # type: ignore[arg-type]
    if not result.converged:
        raise SystemExit(result.message)
    return result, round(seconds, 2)


def _compiled(problem: sp.ControlProblem) -> None:
    sp.solve(problem, max_iterations=1)


def loop(small: bool) -> None:
    """Both times include building the mesh and the forms."""
    _header(
        "cells",
        "seconds",
        "solves",
        "compliance",
        "the loop's seconds",
        "solves",
        "compliance",
        "speed-up",
        "compliance above",
    )
    _compiled(beam(10))
    cantilever.optimality_criteria(10)
    for rows, repeats in [(10, 1)] if small else [(20, 3), (40, 3), (80, 1)]:
        ours = [_timed(lambda rows=rows: _solved(beam(rows))[0]) for _ in range(repeats)]  # type: ignore[misc]
        theirs = [_timed(partial(cantilever.optimality_criteria, rows)) for _ in range(repeats)]
        result, (compliance, solves) = ours[0][0], theirs[0][0]
        own, other = (statistics.median(seconds for _, seconds in runs) for runs in (ours, theirs))
        found = f"{own:.2f}", result.pde_solves, result.objective
        ratios = f"{other / own:.1f}", f"{result.objective / compliance - 1:+.2%}"
        _row(f"{3 * rows} x {rows}", *found, f"{other:.2f}", solves, compliance, *ratios)


def fine(small: bool) -> None:
    _header("cells", "seconds", "solves", "compliance", "solves above the first row")
    _compiled(beam(10))
    first = 0
    for rows in (10, 20) if small else (20, 160):
        result, seconds = _solved(beam(rows))
        first = first or result.pde_solves
        growth = f"{result.pde_solves / first - 1:+.0%}"
        _row(f"{3 * rows} x {rows}", seconds, result.pde_solves, result.objective, growth)


def solid(small: bool) -> None:
    """The peak of memory is that of the process, so run this part alone."""
    _header(
        "cells", "unknowns", "seconds", "GB", "solves", "Krylov iterations in each", "compliance"
    )
    _compiled(block(5))
    problem = block(5 if small else 40)
    result, seconds = _solved(problem)
    cells = problem.state.function_space.mesh.topology.index_map(3).size_global
    peak = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f}"
    each = round(result.inner_iterations / result.pde_solves)
    _row(cells, result.unknowns, seconds, peak, result.pde_solves, each, result.objective)


def loads(small: bool) -> None:
    _header(
        "200 load cases",
        "gradients",
        "seconds",
        "solves",
        "objective",
        "of the solves",
        "objective above",
    )
    problems = {"bracket": (partial(bracket.problem, 4 if small else 32), 1 if small else 3)}
    problems |= {} if small else {"bridge, with a moving load": (partial(bridge, 20, 200), 1)}
    for name, (problem, seeds) in problems.items():
        _compiled(problem())
        full, seconds = _solved(problem(), estimator="full")
        _row(name, "full", seconds, full.pde_solves, full.objective, "", "")
        for seed in range(seeds):
            found, seconds = _solved(problem(), seed=seed)
            ratios = (
                f"{found.pde_solves / full.pde_solves:.0%}",
                f"{found.objective / full.objective - 1:+.2%}",
            )
            _row(name, f"sampled, seed {seed}", seconds, found.pde_solves, found.objective, *ratios)


def risk(small: bool) -> None:
    _header(
        "bracket for endless loads",
        "seconds",
        "solves",
        "first and last batch",
        "fresh mean",
        f"fresh CVaR({LEVEL})",
    )

    def endless(measure: sp.CVaR | None = None) -> sp.ControlProblem:
        problem = bracket.problem(cells, terms=1)
        assert isinstance(problem.samples, sp.FiniteSum)
        [load] = problem.samples.columns
        draw = sp.Distribution(
            lambda rng: {load: rng.normal(bracket.MEAN[:2], bracket.DEVIATION[:2])}
        )
        return replace(problem, samples=draw, risk=measure)

    cells = 4 if small else 24
    _compiled(endless())
    problems = {
        "mean load": bracket.problem(cells, terms=0),
        "mean": endless(),
        "CVaR": endless(sp.CVaR(LEVEL)),
    }
    for name, problem in problems.items():
        result, seconds = _solved(problem)
        fresh = sp.evaluate(endless(), result, count=100 if small else FRESH)
        batches = f"{result.history[0].batch_size}, {result.history[-1].batch_size}"
        _row(name, seconds, result.pde_solves, batches, fresh.mean, fresh.cvar(LEVEL))


def stress(small: bool) -> None:
    """The norm is assembled anew from the result."""
    _header(
        "L-bracket", "seconds", "solves", "compliance", "8-norm of the stress", "above the limit"
    )
    rows = 30 if small else 50
    problem, norm = angle(rows, 1e9)
    free, seconds = _solved(problem)
    _row("no limit", seconds, free.pde_solves, free.objective, norm(free), "")
    limit = (0.97 if small else 0.87) * norm(free)
    problem, norm = angle(rows, limit)
    result, seconds = _solved(problem)
    above = f"{norm(result) / limit - 1:+.1e}"
    _row(f"limit {limit:.5g}", seconds, result.pde_solves, result.objective, norm(result), above)


def mechanism(small: bool) -> None:
    _header("inverter", "seconds", "solves", "output at the start", "output at the end")
    cells = 8 if small else 30
    result, seconds = _solved(inverter.problem(cells))
    _row(
        f"{2 * cells} x {cells}",
        seconds,
        result.pde_solves,
        result.history[0].objective,
        result.objective,
    )


def messages(small: bool) -> None:
    _header("mistake", "message")
    problem = bracket.problem(8, terms=0)
    little = replace(problem.constraints[0], upper=1e-6)
    mistakes = {
        "a volume below the solid regions": lambda: (
            sp.solve(replace(problem, constraints=[little])).message
        ),
        "a filter shorter than the cells": lambda: sp.Density(
            problem.state.function_space.mesh, 1e-4
        ),
        "no supports": lambda: sp.solve(replace(problem, bcs=[])).message,
    }
    for name, make in mistakes.items():
        try:
            _row(name, make())
        except sp.InputError as error:
            _row(name, error)


DEFAULT = loop, loads, risk, stress, mechanism, messages


def main(arguments: list[str] | None = None) -> int:
    parts = {part.__name__: part for part in (*DEFAULT, fine, solid)}
    parser = argparse.ArgumentParser(prog="scripts/benchmark densities", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true", help="tiny meshes: checks the set-up")
    given = parser.parse_args(arguments)
    if unknown := set(given.parts) - set(parts):
        parser.error(f"no part {min(unknown)!r}; there are {', '.join(parts)}")
    for part in [parts[name] for name in given.parts] or DEFAULT:
        part(given.quick)
    return 0
