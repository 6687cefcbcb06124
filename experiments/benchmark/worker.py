"""One job in a fresh process: `python -m experiments.benchmark.worker JSON`."""

import json
import re
import resource
import signal
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

import sisqo_pde as sp
from experiments.benchmark import handwritten, ours
from experiments.benchmark.discrete import Answer
from experiments.benchmark.pages import warm_memory
from experiments.benchmark.reference import Reference
from experiments.benchmark.suites import ACCURACY, OUR_OPTIONS, Case

WARM_UP_CELLS = 4
# Our tolerances, loosest first, four to a decade.
LADDER = [10 ** (-step / 4) for step in range(12, 45)]


class Stopwatch:
    """Runs inside `with`. SIGALRM ends the process at the limit, even inside a factorization."""

    def __init__(self, limit: float) -> None:
        self.limit, self.seconds = limit, 0.0

    def __enter__(self) -> None:
        signal.setitimer(signal.ITIMER_REAL, max(self.limit - self.seconds, 1e-6))
        self.started = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self.seconds += time.perf_counter() - self.started
        signal.setitimer(signal.ITIMER_REAL, 0)


def rival(name: str) -> Callable[..., Answer]:
    family, _, factor = name.partition("/")
    if family == "ipopt":
        return import_module("experiments.benchmark.ipopt").solve
    if family == "dolfinx-adjoint":
        return partial(import_module("experiments.benchmark.adjoint").solve, factor=factor)
    functions: dict[str, Callable[..., Answer]] = {
        "kkt": handwritten.kkt,
        "reduced-cg": handwritten.reduced_cg,
        "minres": handwritten.block_minres,
    }
    return partial(functions[family], factor=factor)


def time_rival(case: Case, reference: Reference, limit: float) -> dict[str, Any]:
    """Stops at the first iterate that is accurate enough, which no tolerance can improve on."""
    solve, clock = rival(case.solver), Stopwatch(limit)
    solve(case.problem, sp.unit_mesh(WARM_UP_CELLS, case.dim), lambda seen: seen.iterations > 1)
    mesh = sp.unit_mesh(case.cells, case.dim)
    warm_memory()

    def watch(answer: Answer) -> bool:
        clock.__exit__()
        reached = reference.error(answer) <= ACCURACY
        clock.__enter__()
        return reached

    with clock:
        answer = solve(case.problem, mesh, watch)
    return _measured(clock) | {"count": answer.iterations, "error": reference.error(answer)}


def time_ours(case: Case, reference: Reference | None, limit: float, tol: float) -> dict[str, Any]:
    options, clock = OUR_OPTIONS[case.solver], Stopwatch(limit)
    brief = options | {"max_iterations": 10}
    ours.solve(case.problem, sp.unit_mesh(WARM_UP_CELLS, case.dim), tol=tol, **brief)
    mesh = sp.unit_mesh(case.cells, case.dim)
    warm_memory()
    mesh.comm.barrier()
    with clock:
        result = ours.solve(case.problem, mesh, tol=tol, **options)
    record = _measured(clock) | {
        "count": result.krylov_iterations,
        "inner": result.inner_iterations,
        "unknowns": result.unknowns,
        "tol": tol,
        "status": result.status,
    }
    return record | ({"error": reference.error(ours.answer(result))} if reference else {})


def calibrate(case: Case) -> dict[str, Any]:
    """Our loosest tolerance that reaches the accuracy on a coarse mesh, by bisection.

    The paper preset takes the same one: it is too slow to be solved that often.
    """
    cells = min(case.cells, 12 if case.dim == 3 else 64)
    reference, mesh = (
        Reference.compute(case.problem, cells, case.dim),
        sp.unit_mesh(cells, case.dim),
    )
    loose, tight = 0, len(LADDER) - 1
    while loose < tight:
        middle = (loose + tight) // 2
        result = ours.solve(case.problem, mesh, tol=LADDER[middle])
        if reference.error(ours.answer(result)) <= ACCURACY:
            tight = middle
        else:
            loose = middle + 1
    return {"tol": LADDER[tight]}


def count_messages(case: Case, log: Path) -> dict[str, Any]:
    """What a tight solve needs beyond a loose one, which cancels the set-up."""
    mesh = sp.unit_mesh(case.cells, case.dim)
    PETSc.Log.begin()
    totals, iterations = [], []
    for tol in (1e-3, 1e-3, 1e-8):  # the first solve takes what happens only once
        result = ours.solve(case.problem, mesh, tol=tol, **OUR_OPTIONS[case.solver])
        iterations.append(result.krylov_iterations)
        viewer = PETSc.Viewer().createASCII(str(log), "w", comm=mesh.comm)
        PETSc.Log.view(viewer)
        viewer.destroy()
        totals.append(mesh.comm.bcast(_log_totals(log) if mesh.comm.rank == 0 else None))
    extra = iterations[2] - iterations[1]
    record = {"status": result.status, "count": extra}
    for name in totals[0]:
        record[name] = (totals[2][name] - 2 * totals[1][name] + totals[0][name]) / extra
    return record


def _log_totals(log: Path) -> dict[str, float]:
    lines = {
        # Counted by event: the log's own total leaves out those of dot products and norms.
        "reductions": "Vec(?:M?T?Dot|DotNorm2|Norm|ReduceComm|Max|Min)",
        "exchanges": "VecScatterBegin",
        "messages": "MPI Msg Count:",
    }
    text = log.read_text()
    return {
        name: sum(map(float, re.findall(rf"^{start}\s+(\S+)", text, re.MULTILINE)))
        for name, start in lines.items()
    }


def _measured(clock: Stopwatch) -> dict[str, Any]:
    comm, peak = MPI.COMM_WORLD, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": comm.allreduce(clock.seconds, MPI.MAX), "bytes": comm.allreduce(peak)}


def run(job: dict[str, Any]) -> dict[str, Any]:
    case, path = Case(**job["case"]), Path(job["reference"])
    if job["action"] == "reference":
        Reference.compute(case.problem, case.cells, case.dim).save(path)
        return {}
    if job["action"] == "calibrate":
        return calibrate(case)
    if case.kind == "messages":
        return count_messages(case, Path(job["reply"]).with_name("petsc.log"))
    if case.solver not in OUR_OPTIONS:
        return time_rival(case, Reference.load(path), job["limit"])
    reference = Reference.load(path) if case.kind == "race" else None
    return time_ours(case, reference, job["limit"], job["tol"])


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    reply = run(request)
    if MPI.COMM_WORLD.rank == 0:
        Path(request["reply"]).write_text(json.dumps(reply))
