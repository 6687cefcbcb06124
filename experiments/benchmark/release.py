"""This checkout beside an earlier release, case by case, each run in a fresh process."""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from dolfinx.mesh import Mesh

import sisqo_pde as sp
from experiments.benchmark import flow_problems, heat_solvers, meshes, solids
from experiments.benchmark.pages import warm_memory
from problems import boundary, distributed, semilinear

ROOT = Path(__file__).parents[2]


class Case(NamedTuple):
    problem: Callable[[Mesh], sp.ControlProblem]
    mesh: Callable[[int], Mesh]
    cells: int
    warm_up: int = 8  # cells of a first solve, which compiles the forms


def _cube(cells: int) -> Mesh:
    return sp.unit_mesh(cells, 3)


def _bounded(domain: Mesh) -> sp.ControlProblem:
    return distributed.on_mesh(domain, lower=-50, upper=50)


def _capped(domain: Mesh) -> sp.ControlProblem:
    return replace(distributed.on_mesh(domain), state_upper=0.5)


CASES = {
    "distributed 512²": Case(distributed.on_mesh, sp.unit_mesh, 512),
    "distributed 56³": Case(distributed.on_mesh, _cube, 56),
    "boundary 512²": Case(boundary.on_mesh, sp.unit_mesh, 512),
    "boundary 48³": Case(boundary.on_mesh, _cube, 48),
    "semilinear 256²": Case(semilinear.on_mesh, sp.unit_mesh, 256),
    "distributed, graded": Case(distributed.on_mesh, meshes.graded, 384),
    "boundary, graded": Case(boundary.on_mesh, meshes.graded, 384),
    "distributed, slit": Case(distributed.on_mesh, meshes.slit, 384),
    "boundary, slit": Case(boundary.on_mesh, meshes.slit, 384),
    "bounds 256²": Case(_bounded, sp.unit_mesh, 256),
    "bounds 40³": Case(_bounded, _cube, 40),
    "capped state 32³": Case(_capped, _cube, 32),
    "heat 96²": Case(lambda domain: heat_solvers.problem(domain, 50), sp.unit_mesh, 96),
    "solid 14³, degree 2": Case(solids.pushed, _cube, 14, 10),
    "solid by Gmsh, degree 2": Case(solids.pushed, meshes.unstructured_cube, 14, 10),
    "Stokes 16³": Case(flow_problems.problem, _cube, 16, 9),
}


def measure(case: Case) -> dict[str, Any]:
    """From the built mesh to the solution."""
    options: dict[str, Any] = {"tol": 1e-5, "exact_objective": False}
    sp.solve(case.problem(case.mesh(case.warm_up)), max_iterations=1, **options)
    domain = case.mesh(case.cells)
    warm_memory()
    began = time.perf_counter()
    result = sp.solve(case.problem(domain), **options)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"s": seconds, "MB": peak / 1024, "norm": result.control_norm, "ok": result.converged}


def _run(package: Path, name: str) -> dict[str, Any]:
    """The working directory comes first on the path, so its `sisqo_pde` is the one that runs."""
    command = [sys.executable, "-m", "experiments.benchmark.release", "--job", name]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    output = subprocess.check_output(command, cwd=package, env=environment, text=True)
    return dict(json.loads(output.splitlines()[-1]))


def compare(names: list[str], earlier: Path, repeats: int) -> None:
    print("| case | earlier s | now s | times faster | earlier MB | now MB | norms differ by |")
    print("|---" * 7 + "|")
    for name in names:
        runs = [_run(package, name) for _, package in product(range(repeats), (earlier, ROOT))]
        old, new = ({key: median(r[key] for r in runs[i::2]) for key in runs[0]} for i in (0, 1))
        times = f"{old['s']:.2f} | {new['s']:.2f} | {old['s'] / new['s']:.2f}"
        gap = f"{abs(new['norm'] / old['norm'] - 1):.0e}"
        gap = gap if all(run["ok"] for run in runs) else "not converged"
        print(f"| {name} | {times} | {old['MB']:.0f} | {new['MB']:.0f} | {gap} |", flush=True)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="scripts/benchmark release", description=__doc__)
    parser.add_argument("commit", nargs="?", default="27bd9ab", help="of the earlier release")
    parser.add_argument("--only", default="", help="the cases whose name has this text")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", choices=CASES, help=argparse.SUPPRESS)
    given = parser.parse_args(arguments)
    if given.job:
        print(json.dumps(measure(CASES[given.job])))
        return 0
    archive = ["git", "archive", "--end-of-options", given.commit, "sisqo_pde"]
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(archive, cwd=ROOT))) as files:
            files.extractall(folder, filter="data")
        compare([name for name in CASES if given.only in name], Path(folder), given.repeats)
    return 0


if __name__ == "__main__":
    sys.exit(main())
