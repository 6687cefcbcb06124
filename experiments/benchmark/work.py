"""sisqo-pde alone: its work under limits, in 3D, with convection, part by part, and on ranks."""

import argparse
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path
from statistics import median
from typing import Any

from mpi4py import MPI

import scipy.optimize  # noqa: F401 - it loads on first use, and imports are not timed
import ufl
from dolfinx import fem, mesh
from ufl import dx

import sisqo_pde as sp
from experiments.benchmark import flow_problems, solids
from experiments.benchmark.pages import warm_memory
from problems import boundary, distributed
from sisqo_pde.state_solvers.operator import StateOperator


def _constrained(domain: mesh.Mesh) -> sp.ControlProblem:
    """Five linear constraints, of the control and of the state. All are active."""
    problem, x = distributed.on_mesh(domain), ufl.SpatialCoordinate(domain)
    w, z = problem.state, problem.control
    limits = [
        (z, 5.0, 5.0),
        (x[0] * z, 0.0, 0.0),
        (x[1] * z, 1.0, None),
        (w, None, 0.2),
        (x[0] * w, 0.08, None),
    ]
    return replace(problem, constraints=[sp.Constraint(f * dx, *sides) for f, *sides in limits])


def _convection(domain: mesh.Mesh) -> sp.ControlProblem:
    problem = distributed.on_mesh(domain, 1e-3)
    w, v = problem.state, problem.residual.arguments()[0]
    drift = ufl.dot(fem.Constant(domain, (1.0, 0.5, 0.25)), ufl.grad(w)) - problem.control
    return replace(problem, residual=(0.05 * ufl.inner(ufl.grad(w), ufl.grad(v)) + drift * v) * dx)


PROBLEMS: dict[str, Callable[[mesh.Mesh], sp.ControlProblem]] = {
    "distributed": distributed.on_mesh,
    "boundary": boundary.on_mesh,
    "convection": _convection,
    "solid": solids.pushed,
    "Stokes": flow_problems.problem,
    "distributed, bounds ±50": lambda m: distributed.on_mesh(m, lower=-50, upper=50),
    "boundary, bounds ±4": lambda m: boundary.on_mesh(m, lower=-4, upper=4),
    "distributed, 1e-7, bounds ±200": lambda m: distributed.on_mesh(m, 1e-7, lower=-200, upper=200),
    "boundary, 1e-7, bounds ±5": lambda m: boundary.on_mesh(m, 1e-7, lower=-5, upper=5),
    "distributed, five constraints": _constrained,
    "distributed, sparsity 1e-3": lambda m: replace(distributed.on_mesh(m), sparsity=1e-3),
    "distributed, state below 0.5": lambda m: replace(distributed.on_mesh(m), state_upper=0.5),
}


def measure(name: str, cells: int, dim: int, tol: float) -> dict[str, Any]:
    """In this process, from the built mesh to the solution."""
    options: dict[str, Any] = {"tol": tol, "exact_objective": False}
    sp.solve(PROBLEMS[name](sp.unit_mesh(4, dim)), **options)
    solves, solve, comm = [0], StateOperator.solve, MPI.COMM_WORLD

    def counted(operator: StateOperator, rhs: Any, transposed: bool = False) -> Any:
        solves[0] += rhs.norm() > 0
        return solve(operator, rhs, transposed)

    StateOperator.solve = counted  # type: ignore[method-assign, assignment]
    domain = sp.unit_mesh(cells, dim)
    if comm.size <= 2:  # more ranks are not timed, and each would take a gigabyte
        warm_memory()
    comm.barrier()
    began = time.perf_counter()
    result = sp.solve(PROBLEMS[name](domain), **options)
    seconds = comm.allreduce(time.perf_counter() - began, MPI.MAX)
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    return result.summary() | {"seconds": seconds, "solves": solves[0], "GB": memory}


def _started(*job: Any, ranks: int = 1) -> subprocess.Popen[str]:
    launcher = (
        [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks > 1 else []
    )
    command = [
        *launcher,
        sys.executable,
        "-m",
        "experiments.benchmark.work",
        "--job",
        json.dumps(job),
    ]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stdin=subprocess.DEVNULL, text=True)


def _ended(process: subprocess.Popen[str]) -> dict[str, Any]:
    output = process.communicate()[0]
    if process.returncode:
        raise SystemExit(f"A run ended with status {process.returncode}.")
    return dict(json.loads(output.splitlines()[-1]))


def table(names: list[str], sizes: list[int], dim: int, tol: float, repeats: int) -> None:
    """Goes round the cases, so that a slow spell of the machine does not hit one alone."""
    print("| problem | cells | status | Krylov | solves with A | their V-cycles | seconds | GB |")
    print("|---" * 8 + "|")
    done: dict[tuple[str, int], list[dict[str, Any]]] = {case: [] for case in product(names, sizes)}
    for _, (case, runs) in product(range(repeats), done.items()):
        runs.append(run := _ended(_started(*case, dim, tol)))
        if len(runs) == repeats:
            counts = (run[k] for k in ("status", "krylov_iterations", "solves", "inner_iterations"))
            measures = (f"{median(r[key] for r in runs):.2f}" for key in ("seconds", "GB"))
            print("|", " | ".join(map(str, (*case, *counts, *measures))), "|", flush=True)


def ranks(cells: int, repeats: int) -> None:
    """Two serial runs share the memory system as two ranks do, so they are the fair yardstick."""
    job, pairs, shared = ("distributed", cells, 3, 1e-5), [], []
    for _ in range(repeats):
        pairs += [_ended(process)["seconds"] for process in [_started(*job), _started(*job)]]
        shared.append(_ended(_started(*job, ranks=2))["seconds"])
    pair, one = median(pairs), median(shared)
    print(f"Two serial runs together take {pair:.2f} s, and one on two ranks {one:.2f} s.")
    print(f"That is {pair / 2 / one:.0%} of their throughput.")


def many(counts: list[int]) -> None:
    """The ranks may share the cores, so it gives no times."""
    print("| problem | ranks | status | Krylov | inner iterations | norm of the control |")
    print("|---" * 6 + "|")
    jobs = [("distributed", 256, 2), ("distributed", 40, 3), ("boundary", 256, 2)]
    for job, count in product([*jobs, ("solid", 10, 3), ("Stokes", 10, 3)], counts):
        run = _ended(_started(*job, 1e-5, ranks=count))
        cells = (run[key] for key in ("status", "krylov_iterations", "inner_iterations"))
        row = f"{job[0]} {job[1]}^{job[2]}", count, *cells, f"{run['control_norm']:.7g}"
        print("|", " | ".join(map(str, row)), "|", flush=True)


def sequence(cells: int) -> None:
    """Heat and then stress in one mixed state, beside each alone."""
    print("| state | unknowns | seconds to the first gradient | to another |\n" + "|---" * 4 + "|")
    for parts in "heat", "stress", "both":
        for size in 27, cells:  # the first is just large enough to compile all forms
            domain = sp.unit_mesh(size, 3)
            times = [time.perf_counter()]
            reduced = sp.ReducedProblem(problem := solids.heated(domain, parts))
            for level in 1, 2:
                reduced.gradient(reduced.start + level)
                times.append(time.perf_counter())
        first, second = (f"{end - start:.2f}" for start, end in pairwise(times))
        print(f"| {parts} | {problem.state.x.array.size:,} | {first} | {second} |", flush=True)


def main(arguments: list[str] | None = None) -> int:
    limited = [name for name in PROBLEMS if "," in name]
    parts: dict[str, tuple[list[str], list[int], int, float]] = {
        "limits": (["distributed", "boundary", *limited], [32, 256], 2, 1e-6),
        "cubes": (["distributed", "boundary"], [40, 64], 3, 1e-5),
        "convection": (["convection"], [32, 64], 3, 1e-5),
        "large": (["distributed"], [171], 3, 1e-5),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", nargs="?", choices=[*parts, "ranks", "many", "sequence"], default="limits"
    )
    parser.add_argument("--cells", type=int, nargs="+", help="per side, in place of the part's own")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 8, 16], help="for many")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args(arguments)
    if given.job:
        record = measure(*given.job)
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(record))
    elif given.part == "ranks":
        ranks((given.cells or [64])[0], given.repeats)
    elif given.part == "many":
        many(given.ranks)
    elif given.part == "sequence":
        sequence((given.cells or [42])[0])
    else:
        names, sizes, dim, tol = parts[given.part]
        table(names, given.cells or sizes, dim, tol, given.repeats)
    return 0


if __name__ == "__main__":
    sys.exit(main())
