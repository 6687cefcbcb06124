"""Measure the memory and the time of problems in time, with and without a budget.

Memory is the rise of the process's peak during the solve, with the result in hand.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

import sisqo_pde as sp
from experiments.benchmark import heat_solvers
from sisqo_pde.process.memory import resident_memory

# Each has a problem, its cells and its steps.
FREE = [(name, 64, 200) for name in ("heat", "convection", "heat curves", "convection curves")]
BUDGETED = [("heat curves", 96, 2000), ("wake", 8, 150)]
LONG = "wake", 20, 1000


def problem(name: str, cells: int, steps: int) -> sp.ControlProblem:
    if name == "wake":
        return sp.load_problem("wake", cells=cells, steps=steps, end=steps / 100)
    heat = heat_solvers.problem(sp.unit_mesh(cells), steps)
    assert heat.time
    w, z, [v], residual = heat.state, heat.control, heat.residual.arguments(), heat.residual
    if "convection" in name:
        residual += (20 * w.dx(0) + 10 * w.dx(1)) * v * ufl.dx
    if "curves" not in name:
        return replace(heat, residual=residual)
    power, x = fem.Constant(w.function_space.mesh, np.zeros(2)), ufl.SpatialCoordinate(w)
    residual = ufl.replace(residual, {z: power[0] * x[0] + power[1] * x[1] ** 2})
    [wanted] = heat.time.data
    objective = 0.5 * ((w - wanted) ** 2 + 1e-3 * ufl.inner(power, power)) * ufl.dx
    return replace(heat, control=power, residual=residual, objective=objective)


def _peak() -> int:
    """Since the last call."""
    status = Path("/proc/self/status").read_text()
    Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def _work(case: list[Any], options: dict[str, Any], file: str) -> None:
    name, cells, steps = case
    sp.solve(problem(name, 4, 3), memory=100, max_iterations=2)  # compiles the forms
    stated = problem(name, cells, steps)
    _peak()
    before, begun = resident_memory(), time.process_time()
    result = sp.solve(stated, **options)
    seconds, peak = time.process_time() - begun, _peak()
    if "curves" in name or name == "wake":
        np.save(file, np.asarray(result.control))
    row = {"seconds": seconds, "bytes": peak - before, "whole": peak, "status": result.status}
    row |= {"nodes": stated.state.x.array.size, "plan": result.plan and result.plan.memory}
    print(json.dumps(row | {"iterations": [result.iterations, result.krylov_iterations]}))


def _show(case: tuple[str, int, int], file: str, **options: Any) -> dict[str, Any]:
    job = json.dumps([case, options, file])
    command = [sys.executable, "-m", "experiments.benchmark.memory", "--job", job]
    lines = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    row = json.loads(lines.splitlines()[-1])
    print(
        f"| {case[0]} | {row['nodes']:,} | {case[2]:,} | {options.get('memory', '')} | "
        f"{row['bytes'] / 1e6:.0f} | {row['whole'] / 1e6:.0f} | "
        f"{row['bytes'] / row['nodes'] / case[2]:.0f} | {row['seconds']:.3g} | {row['status']} "
        f"after {row['iterations'][0]} and {row['iterations'][1]} | {row['plan']} |",
        flush=True,
    )
    return row


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("free", "budget", "long"), default="free")
    parser.add_argument("--case", nargs=3, metavar=("NAME", "CELLS", "STEPS"))
    parser.add_argument("--share", type=float, default=0.1, help="the budget, of the peak without")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args(argv)
    if given.job:
        return _work(*given.job)
    own = given.case and [(given.case[0], int(given.case[1]), int(given.case[2]))]
    print(
        "| problem | nodes | steps | budget in MB | added MB | whole process | bytes per node and "
        "step | CPU seconds | outer and Krylov iterations | plan |\n" + "|---" * 10 + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        files = f"{folder}/free.npy", f"{folder}/budget.npy"
        if given.part == "long":
            _show(own[0] if own else LONG, files[0], memory=600, max_iterations=2)
            return None
        for case in own or (FREE if given.part == "free" else BUDGETED):
            few = {"max_iterations": 2} if case[0] == "wake" else {}
            free = _show(case, files[0], **few)
            if given.part == "budget":
                _show(case, files[1], memory=round(given.share * free["bytes"] / 1e6, 1), **few)
                first, second = map(np.load, files)
                error = np.linalg.norm(first - second) / np.linalg.norm(first)
                print(f"| the controls differ by {error:.0e} |", flush=True)
    return None


if __name__ == "__main__":
    main()
