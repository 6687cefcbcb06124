"""Flow control in 3D: against a hand-written MINRES, as the mesh grows, and against a factor."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import sisqo_pde as sp
from experiments.benchmark import flow_problems
from experiments.benchmark.pages import warm_memory

ERROR = 1e-5  # of the control's nodal values, relative
_REFERENCE_ITERATIONS = 500


def _ours(cells: int, reynolds: float, file: str, options: dict[str, Any], cpu: bool) -> dict:
    """From the built mesh to the solution."""
    clock, mesh = time.process_time if cpu else time.perf_counter, sp.unit_mesh(cells, 3)
    options = {"tol": ERROR, "exact_objective": False} | options
    # Just large enough to compile the forms that a large mesh needs.
    sp.solve(flow_problems.problem(sp.unit_mesh(9, 3), reynolds), max_iterations=1, **options)
    warm_memory()
    begun = clock()
    result = sp.solve(problem := flow_problems.problem(mesh, reynolds), **options)
    row = {"seconds": clock() - begun, "count": result.krylov_iterations, "status": result.status}
    row |= {"unknowns": problem.state.x.array.size}
    if file:
        stored, nodes = np.load(file), result.control.function_space.tabulate_dof_coordinates()
        found = result.control.x.array.reshape(-1, 3)[KDTree(nodes).query(stored[:, :3])[1]]
        row["error"] = np.linalg.norm(found - stored[:, 3:]) / np.linalg.norm(stored[:, 3:])
    return row


def _rival(cells: int, file: str, cpu: bool) -> dict:
    """It is stopped at its first accurate iterate, with the clock halted for the check."""
    clock, mesh = time.process_time if cpu else time.perf_counter, sp.unit_mesh(cells, 3)
    exact, row = np.load(file)[:, 3:], {"seconds": 0.0, "status": "stopped"}
    flow_problems.block_minres(sp.unit_mesh(2, 3), lambda *_: True)
    warm_memory()
    begun = clock()

    def watch(_: np.ndarray, control: np.ndarray, count: int) -> bool:
        nonlocal begun
        seconds, error = clock() - begun, np.linalg.norm(control - exact) / np.linalg.norm(exact)
        row.update(seconds=row["seconds"] + seconds, count=count, error=error)  # type: ignore[operator]
        begun = clock()
        return bool(error <= ERROR)

    flow_problems.block_minres(mesh, watch)
    return row


def _reference(cells: int, file: str) -> dict:
    def watch(points: np.ndarray, control: np.ndarray, count: int) -> bool:
        last[:] = points, control
        return count >= _REFERENCE_ITERATIONS

    last: list[np.ndarray] = []
    flow_problems.block_minres(sp.unit_mesh(cells, 3), watch)
    np.save(file, np.hstack(last))
    return {}


_JOBS: dict[str, Any] = {"ours": _ours, "rival": _rival, "reference": _reference}


def _run(*job: Any) -> dict[str, Any]:
    command = [sys.executable, "-m", "experiments.benchmark.flow", "--job", json.dumps(job)]
    lines = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    return json.loads(lines.splitlines()[-1])


def _table(cases: dict[str, tuple[Any, ...]], repeats: int) -> None:
    """Goes round the cases, so that a slow spell of the machine does not hit one alone."""
    print("| solver | unknowns | status | Krylov | error | seconds | µs per unknown | GB |")
    print("|---" * 8 + "|")
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in cases}
    size = 0  # a rival has that of the row before
    for repeat in range(1, repeats + 1):
        for name, job in cases.items():
            runs[name].append(row := _run(*job))
            if repeat < repeats:
                continue
            seconds, size = median(r["seconds"] for r in runs[name]), row.get("unknowns", size)
            print(
                f"| {name} | {size:,} | {row['status']} | {row['count']} | "
                f"{row.get('error', np.nan):.0e} | {seconds:.3g} | {1e6 * seconds / size:.0f} | "
                f"{row['GB']:.2f} |",
                flush=True,
            )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("race", "growth", "factor"), default="race")
    parser.add_argument("--cells", type=int, nargs="+", help="per side, in place of the part's own")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=1e6, help="seconds for the factor")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args(argv)
    if given.job:
        row = _JOBS[given.job[0]](*given.job[1:])
        print(json.dumps(row | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}))
        return
    sizes, cpu = given.cells or ([12, 27] if given.part == "growth" else [16]), given.cpu
    with tempfile.TemporaryDirectory() as folder:
        file, cells = f"{folder}/reference.npy", sizes[0]
        cases: dict[str, tuple[Any, ...]] = {f"{n}³": ("ours", n, 0, "", {}, cpu) for n in sizes}
        if given.part == "race":
            _run("reference", cells, file)
            cases = {"sisqo-pde": ("ours", cells, 0, file, {}, cpu)}
            cases["MINRES by hand"] = "rival", cells, file, cpu
        elif given.part == "factor":
            factor = {"linear_solver": "factor", "max_seconds": given.limit}
            cases = {"blocks": ("ours", cells, 50, "", {}, cpu)}
            cases["factor"] = "ours", cells, 50, "", factor, cpu
        _table(cases, given.repeats)


if __name__ == "__main__":
    main()
