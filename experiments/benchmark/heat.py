"""Race on distributed heat control, or measure how the work grows with the steps and the mesh."""

import argparse
import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import sisqo_pde as sp
from experiments.benchmark import heat_solvers
from experiments.benchmark.discrete import Discretization
from experiments.benchmark.handwritten import INVERSES
from experiments.benchmark.pages import warm_memory

ERROR = 1e-4
RIVALS = {"reduced CG": heat_solvers.reduced_cg, "dolfinx-adjoint": heat_solvers.dolfinx_adjoint}
SCALING = (32, 50), (32, 100), (32, 200), (32, 500), (16, 50), (64, 50), (128, 50)


def reference(cells: int, steps: int) -> np.ndarray:
    """By hand-written CG, to a residual far below ERROR."""
    found: list[np.ndarray] = []

    def keep(control: np.ndarray) -> bool:
        found[:] = [control]
        return False

    heat_solvers.reduced_cg(sp.unit_mesh(cells), steps, keep, "petsc", tight=1e-8)
    return found[0]


def measure(
    solver: str,
    cells: int,
    steps: int,
    factor: str,
    exact: np.ndarray | None,
    cpu: bool = False,
    limit: float = math.inf,
) -> dict[str, float]:
    """From the built mesh to the control. A rival stops once it is within ERROR of `exact`."""
    clock = time.process_time if cpu else time.perf_counter
    nodes = Discretization("distributed", sp.unit_mesh(cells))
    mass, mesh = nodes.mass()[nodes.free][:, nodes.free], sp.unit_mesh(cells)
    error, halted = math.nan, 0.0

    def watch(control: np.ndarray) -> bool:
        nonlocal error, halted
        start = clock()
        if exact is not None:
            squares = [sum(row @ (mass @ row) for row in a) for a in (control - exact, exact)]
            error = math.sqrt(squares[0] / squares[1])
        halted += clock() - start
        return error <= ERROR or clock() - begun - halted > limit

    warm_memory()
    before, begun = _peak(), clock()
    if solver in RIVALS:
        count = RIVALS[solver](mesh, steps, watch, factor)
    else:
        result = heat_solvers.ours(mesh, steps, tol=ERROR)
        count = result.krylov_iterations if result.converged else -1
    seconds, memory = clock() - begun - halted, _peak() - before
    if solver not in RIVALS:
        watch(np.array([control.x.array[nodes.free] for control in result.control]))
    return {"seconds": seconds, "bytes": memory, "iterations": count, "error": error}


def _peak() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _work(
    solver: str, cells: int, steps: int, factor: str, file: str, cpu: bool, limit: float
) -> None:
    if solver == "reference":
        np.save(file, reference(cells, steps))
        return
    measure(solver, 3, 2, factor, reference(3, 2))  # compiles the forms
    print(
        json.dumps(
            measure(solver, cells, steps, factor, np.load(file) if file else None, cpu, limit)
        )
    )


def _in_new_process(*job: Any) -> Any:
    command = [sys.executable, "-m", "experiments.benchmark.heat", "--job", json.dumps(job)]
    root = Path(__file__).parents[2]
    lines = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(lines.splitlines()[-1]) if lines else None


def race(cells: int, steps: int, factor: str, rivals: list[str], cpu: bool, limit: float) -> None:
    print("| solver | seconds | time / ours | added GB | iterations | error |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        job, ours = (cells, steps, factor, f"{folder}/reference.npy", cpu, limit), None
        _in_new_process("reference", *job)
        for solver in ("sisqo-pde", *rivals):
            row = _in_new_process(solver, *job)
            ours = ours or row["seconds"]
            over = "" if row["error"] <= ERROR else "over "
            print(
                f"| {solver} | {over}{row['seconds']:.3g} | {over}{row['seconds'] / ours:.3g} | "
                f"{row['bytes'] / 1e9:.2f} | {row['iterations']} | {row['error']:.1e} |",
                flush=True,
            )


def scaling(cpu: bool) -> None:
    print("| cells | steps | seconds | added GB | bytes per node and step | Krylov iterations |")
    print("|---" * 6 + "|")
    for cells, steps in SCALING:
        row = _in_new_process("sisqo-pde", cells, steps, "petsc", "", cpu, math.inf)
        print(
            f"| {cells}² | {steps} | {row['seconds']:.3g} | {row['bytes'] / 1e9:.3f} | "
            f"{row['bytes'] / steps / (cells + 1) ** 2:.0f} | {row['iterations']} |",
            flush=True,
        )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=128)
    parser.add_argument("--steps", type=int, default=100)
    factors = [name for name in INVERSES if name != "gamg"]
    parser.add_argument("--factor", choices=factors, default="petsc", help="of the rivals")
    parser.add_argument("--rivals", nargs="*", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--limit", type=float, default=100, help="seconds for each rival")
    parser.add_argument("--scaling", action="store_true", help="sisqo-pde alone, at several sizes")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args(argv)
    if given.job:
        _work(*given.job)
    elif given.scaling:
        scaling(given.cpu)
    else:
        race(given.cells, given.steps, given.factor, given.rivals, given.cpu, given.limit)


if __name__ == "__main__":
    main()
