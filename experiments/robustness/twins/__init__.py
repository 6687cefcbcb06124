"""Each built-in problem must keep its answer when it is stated in another way."""

import time
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import sisqo_pde as sp
from sisqo_pde.driver.result import leaves
from sisqo_pde.statement.terminals import storage

from ..small_gallery import FILES
from ..verdicts import Row, verdict
from .changes import CHANGES, Variant

ALLOWED = 1e-4  # relative difference of the objective and of each control
DENSITY = 100  # times as much for a Density, whose tolerance is 1000 times that of the others
MANY_MINIMA = ("topology",)


def draw(seed: int) -> tuple[str, Variant]:
    """The seeds go through the problems in turn, and each through the changes that apply to it."""
    names = sorted(FILES)
    turn, index = divmod(seed, len(names))
    for attempt in range(len(CHANGES)):
        change = CHANGES[(turn + index + attempt) % len(CHANGES)]
        if variant := change(names[index], np.random.default_rng(seed)):
            return names[index], variant
    raise AssertionError("Renumbering applies to every problem.")


def describe(seed: int) -> str:
    name, variant = draw(seed)
    return f"{name}: {variant.words}"


@cache
def original(name: str) -> sp.Result:
    result = sp.solve(Variant.of(name).problem)
    assert result.converged, f"{name}: {result.message}"
    return result


def _entries(control: Any) -> np.ndarray:
    """Of one control in all steps, in ascending order, since the numbering may differ."""
    parts = []
    for _, leaf in leaves("", control):
        values = np.ravel(storage(leaf))
        if isinstance(leaf, fem.Function):
            dofmap = leaf.function_space.dofmap
            owned = values[: dofmap.index_map.size_local * dofmap.index_map_bs]
            values = np.sort(np.concatenate(MPI.COMM_WORLD.allgather(owned)))
        parts.append(values)
    return np.concatenate(parts)


def difference(variant: Variant, result: sp.Result, original: sp.Result) -> float:
    errors = [abs(result.objective / variant.objective_unit / original.objective - 1)]
    listed = isinstance(variant.problem.control, list | tuple)
    pairs = zip(*(r.control if listed else [r.control] for r in (result, original)), strict=True)
    for i, (found, wanted) in enumerate(pairs):
        looser = DENSITY if isinstance(found, sp.Density) else 1.0
        found, wanted = _entries(found) * variant.control_units.get(i, 1.0), _entries(wanted)
        errors.append(np.linalg.norm(found - wanted) / (np.linalg.norm(wanted) or 1.0) / looser)
    return float(np.max(errors))


def _method(result: sp.Result) -> object:
    return result.plan and result.plan.step_solver


def run(seed: int, **options: Any) -> Row:
    """One row of the table. `options` go to the solver of the twin. Collective."""
    name, variant = draw(seed)
    wanted, began = original(name), time.process_time()
    result = sp.solve(variant.problem, **options)
    if name in MANY_MINIMA and _method(result) != _method(wanted):
        # Another method may find another minimum. The original problem must then stay at that.
        wanted = sp.solve(Variant.of(name).problem, start=result)
    error = difference(variant, result, wanted)
    return {
        "status": result.status,
        "iterations": result.iterations,
        "Krylov": result.krylov_iterations,
        "CPU s": time.process_time() - began,
        "error": error,
        "verdict": verdict(result.converged, error <= ALLOWED),
        "problem": f"{name}: {variant.words}",
    }
