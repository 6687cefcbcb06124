"""Markdown tables and the scaling plot, from the stored runs."""

from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

from experiments.benchmark.store import Store
from experiments.benchmark.suites import ACCURACY, FIXED_TOL, Case

METHOD = f"""\
Times are medians, from the built mesh to the solution, with compiled forms cached. Memory is the
peak of the whole process, summed over ranks. In a race every solver reaches a relative L² control
error of {ACCURACY:g}: a rival is stopped at its first iterate that does, with the clock halted for
the check, and sisqo-pde stops by itself at a `tol` found on a coarse mesh. Elsewhere `tol` is
{FIXED_TOL:g}. Iterations are Krylov iterations, but evaluations for dolfinx-adjoint, Newton steps
for Ipopt and refinement steps for kkt.
"""
NONE = "-"


def markdown(store: Store, suites: dict[str, list[Case]]) -> str:
    parts = ["# Benchmark\n", METHOD]
    for name, cases in suites.items():
        if any(store.of(case) for case in cases):
            table = {"race": _race, "fixed": _scaling, "messages": _messages}[cases[0].kind]
            parts += [f"## {name}\n", table(store, cases)]
    return "\n".join(parts)


def plot(store: Store, cases: list[Case], path: Path) -> None:
    """Iterations, time and memory against the size. Without runs nothing is written."""
    if not (cases := [case for case in cases if store.median(case, "seconds")]):
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    counts, times, memory = figure.subplots(1, 3, sharex=True)
    for (problem, dim), group in groupby(cases, lambda case: (case.problem, case.dim)):
        names = "unknowns", "count", "seconds", "bytes"
        rows = [[store.median(case, name) or 0 for name in names] for case in group]
        sizes, style = [row[0] for row in rows], {"marker": "o", "label": f"{problem}, {dim}D"}
        counts.semilogx(sizes, [row[1] for row in rows], **style)
        times.loglog(sizes, [1e6 * row[2] / row[0] for row in rows], **style)
        memory.loglog(sizes, [row[3] / 1e9 for row in rows], **style)
    counts.set(xlabel="unknowns", ylabel="Krylov iterations", ylim=(0, 1.2 * counts.get_ylim()[1]))
    times.set(xlabel="unknowns", ylabel="µs per unknown")
    memory.set(xlabel="unknowns", ylabel="peak memory (GB)")
    memory.legend()
    figure.savefig(path, dpi=130)


def _race(store: Store, cases: list[Case]) -> str:
    rows = []
    for case in cases:
        ours = next(other for other in cases if other.instance == case.instance)
        last = store.of(case)[-1] if store.of(case) else {}
        ratio = _ratio(store, case, ours, "seconds")
        if ratio == NONE and "limit" in last and (seconds := store.median(ours, "seconds")):
            ratio = f"> {last['limit'] / seconds:.2f}"
        rows.append(
            [
                _instance(case),
                case.solver,
                _seconds(store, case),
                ratio,
                _cell(store.median(case, "bytes"), ".2f", 1e-9),
                _ratio(store, case, ours, "bytes"),
                _cell(store.median(case, "count"), ".0f"),
                _cell(last.get("error"), ".1e"),
                _cell(last.get("tol"), ".1e"),
                str(len(store.of(case))),
            ]
        )
    return _table("problem|solver|seconds|time / ours|GB|GB / ours|iterations|error|tol|runs", rows)


def _scaling(store: Store, cases: list[Case]) -> str:
    rows = []
    for case in cases:
        first = next(other for other in cases if other.dim == case.dim)
        base, own = _per_unknown(store, first), _per_unknown(store, case)
        if case.ranks == first.ranks:
            change = _cell(own / base if own and base else None, ".2f")
        else:
            change = f"speed-up {_ratio(store, first, case, 'seconds')}"
        rows.append(
            [
                _instance(case),
                str(case.ranks),
                _cell(store.median(case, "unknowns"), ",.0f"),
                _seconds(store, case),
                _cell(own, ".2f", 1e6),
                change,
                _cell(store.median(case, "count"), ".0f"),
                _ratio(store, case, first, "count"),
                _cell(store.median(case, "inner"), ".0f"),
                _cell(store.median(case, "bytes"), ".2f", 1e-9),
                str(len(store.of(case))),
            ]
        )
    return _table(
        "problem|ranks|unknowns|seconds|µs per unknown|against first|iterations|against first"
        "|inner iterations|GB|runs",
        rows,
    )


def _messages(store: Store, cases: list[Case]) -> str:
    names = "reductions", "exchanges", "messages"
    rows = [
        [_instance(case), str(case.ranks), *(_cell(store.median(case, n), ".1f") for n in names)]
        for case in cases
    ]
    return (
        "Per Krylov iteration with multigrid, from PETSc's log: what a solve to 1e-8 needs beyond\n"
        "one to 1e-3. Exchanges count all levels. Calls made through mpi4py or DOLFINx are not in\n"
        "that log.\n\n"
    ) + _table("problem|ranks|reductions|halo exchanges|messages per rank", rows)


def _per_unknown(store: Store, case: Case) -> float | None:
    seconds, unknowns = store.median(case, "seconds"), store.median(case, "unknowns")
    return seconds / unknowns if seconds and unknowns else None


def _seconds(store: Store, case: Case) -> str:
    if not (runs := store.of(case)):
        return "not run"
    last, seconds = runs[-1], store.median(case, "seconds")
    if last["outcome"] == "ok":
        return _cell(seconds, ".3g")
    fault = f"> {last['limit']:g} (time limit)" if "limit" in last else last["outcome"]
    if "seconds" in last:
        fault += f" after {last['seconds']:.3g}"
    return fault if seconds is None else f"{seconds:.3g}; last run: {fault}"


def _ratio(store: Store, case: Case, base: Case, quantity: str) -> str:
    above, below = store.median(case, quantity), store.median(base, quantity)
    return _cell(above / below if above and below else None, ".2f")


def _instance(case: Case) -> str:
    return f"{case.problem} {case.cells}{'²' if case.dim == 2 else '³'}"


def _cell(value: float | None, style: str, scale: float = 1) -> str:
    return NONE if value is None else format(value * scale, style)


def _table(header: str, rows: Iterable[list[str]]) -> str:
    names = header.split("|")
    return "".join(f"| {' | '.join(row)} |\n" for row in (names, ["---"] * len(names), *rows))
