"""Run sisqo-pde and its rivals side by side, each run in a fresh process. Use a quiet machine.

Results are kept in --out, so a second call runs only what is missing. A run over 20 s is not
repeated, and neither is a variant of a rival that another variant clearly beats.

These studies have options of their own, which NAME --help lists: ablation, densities, flow, heat,
levels, limits, memory, posterior, release, shapes, topology, uncertain and work.
"""

import argparse
import sys
from importlib import import_module
from pathlib import Path

from experiments.benchmark import report, runner
from experiments.benchmark.store import Store
from experiments.benchmark.suites import LIMIT, PAPER_LIMIT, QUICK_PAPER_LIMIT, suites
from sisqo_pde.errors import InputError

STUDIES = (
    *("ablation", "densities", "flow", "heat", "levels", "limits"),
    *("memory", "posterior", "release", "shapes", "topology", "uncertain", "work"),
)


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments and arguments[0] in STUDIES:
        return import_module(f"experiments.benchmark.{arguments[0]}").main(arguments[1:]) or 0
    parser = _parser()
    given = parser.parse_args(arguments)
    known = suites(given.quick)
    names = given.suites or [name for name in known if name != "multigrid-boundary"]
    if unknown := [name for name in names if name not in known]:
        parser.error(f"unknown suite {unknown[0]!r}; the suites are {', '.join(known)}")
    if given.repeats < 1 or not (given.limit is None or 0 < given.limit < 1e8):
        parser.error("--repeats must be at least 1, and --limit between 0 and 1e8 seconds")
    cases = [case for name in names for case in known[name]]
    solvers = {name for case in cases for name in (case.solver, case.family)}
    if unknown := [name for name in given.solver if name not in solvers]:
        parser.error(f"no solver {unknown[0]!r} in these suites, only {', '.join(sorted(solvers))}")
    if given.solver:
        cases = [case for case in cases if {case.solver, case.family} & set(given.solver)]
    try:
        folder = given.out or Path("results", "benchmark-quick" if given.quick else "benchmark")
        store = Store(folder.resolve())
    except InputError as error:
        parser.error(str(error))

    if given.again and not given.report:
        for case in cases:
            store.forget(case)
        store.save()
    if given.prepare:
        for case in cases:
            runner.prepare(store, case)
        return 0
    if not given.report:
        paper = QUICK_PAPER_LIMIT if given.quick else PAPER_LIMIT
        limits = {c: given.limit or (paper if c.solver == "paper" else LIMIT) for c in cases}
        runner.measure(store, limits, given.repeats)
    (store.folder / "tables.md").write_text(report.markdown(store, known), encoding="utf-8")
    refined = known["multigrid"] + known["multigrid-boundary"]
    report.plot(store, refined, store.folder / "scaling.png")
    print(report.markdown(store, {name: known[name] for name in names}))
    outcomes = {run["outcome"] for case in cases for run in store.of(case)}
    return 0 if outcomes <= {"ok", "time limit"} else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    add = parser.add_argument
    names = ", ".join(suites(quick=False))
    add("suites", nargs="*", metavar="SUITE", help=f"{names} (default: all but the last)")
    add("--repeats", type=int, default=3, help="runs per case (default: 3)")
    add("--limit", type=float, help=f"seconds per run (default: {LIMIT:g}; paper {PAPER_LIMIT:g})")
    add("--quick", action="store_true", help="tiny meshes: checks the set-up, not the speed")
    add("--out", type=Path, help="folder for the results (default: results/benchmark)")
    add("--solver", action="append", default=[], help="only this one, such as sisqo or minres/gamg")
    add("--again", action="store_true", help="first forget the chosen cases' runs and tolerances")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--prepare", action="store_true", help="only the untimed references and tolerances")
    mode("--report", action="store_true", help="run nothing; write the tables and the plot")
    return parser


if __name__ == "__main__":
    try:
        sys.exit(main())
    except runner.WorkerFailed as failure:
        sys.exit(str(failure))
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes.", file=sys.stderr)
        sys.exit(130)
