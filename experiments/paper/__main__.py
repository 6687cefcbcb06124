"""Reproduce the experiments of Curtis, Robinson and Zhou's SISQO paper."""

import argparse
import json
import os
import signal
import sys
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

import sisqo_pde as sp

from .formats import write_csv
from .records import FORMAT, Records, versions
from .schedule import ERROR, run_all


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return _reproduce(arguments)
    except (sp.InputError, OSError) as error:
        print(f"reproduce: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from the finished runs.", file=sys.stderr)
        return 130


def _reproduce(arguments: argparse.Namespace) -> int:
    if MPI.COMM_WORLD.size > 1:
        raise sp.InputError("Each run is serial. Use --jobs instead of mpirun.")
    experiment = import_module(f"{__package__}.{arguments.experiment}")
    # PETSc, now loaded, would abort on this signal.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    settings = experiment.QUICK if arguments.quick else experiment.FULL
    settings = settings | {k: v for k in settings if (v := getattr(arguments, k, None))}
    name = arguments.experiment + ("-quick" if arguments.quick else "")
    folder = arguments.out or Path("results", name)
    records = Records(folder / "runs", versions())
    rows = run_all(experiment.tasks(**settings), records, arguments.jobs)

    write_csv(folder / f"{arguments.experiment}-runs.csv", rows)
    setting = {"format": FORMAT, **settings, "seeds": list(range(settings["seeds"]))}
    (folder / f"{arguments.experiment}-setting.json").write_text(
        json.dumps(setting | {"versions": records.versions}, indent=1) + "\n"
    )
    for table in experiment.report(rows, folder, **settings):
        table.write(folder)
        print(table.markdown())
    print(f"Written to {folder}", file=sys.stderr)
    return int(any(row["status"] == ERROR for row in rows))


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--quick", action="store_true", help="small problems and few seeds")
    shared.add_argument("--out", type=Path, metavar="DIR", help="default: results/EXPERIMENT")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    shared.add_argument("--jobs", type=_count, default=cores, help="processes; default: all cores")
    shared.add_argument("--seeds", type=_count, help="runs of each setting")
    parser = argparse.ArgumentParser(prog="scripts/reproduce", description=__doc__)
    experiments = parser.add_subparsers(dest="experiment", required=True)
    tables = experiments.add_parser("tables", parents=[shared], help="Tables 1 and 2")
    tables.add_argument("--cells", type=_count, help="cells per side of the square")
    cutest = experiments.add_parser("cutest", parents=[shared], help="Figure 1")
    cutest.add_argument("--budget", type=_count, help="MINRES iterations that a run may take")
    cutest.add_argument("--iterations", type=_count, help="outer iterations that a run may take")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"a whole number of at least 1 is needed, not {text!r}")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
