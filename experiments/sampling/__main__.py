"""Measure what sampling gains. Use a quiet machine."""

import argparse
from pathlib import Path

from mpi4py import MPI

from experiments.sampling import honesty, levels, memory, tails, work

PARTS = "work", "memory", "honesty", "tails", *levels.PARTS


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark-sampling", description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="one part instead of all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes: checks the set-up")
    parser.add_argument("--out", type=Path, default=Path("results", "sampling"))
    given = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("this benchmark runs on one rank")
    given.out.mkdir(parents=True, exist_ok=True)
    cells, terms, seeds = (6, 600, 2) if given.quick else (32, 10_000, 100)
    for part in [given.only] if given.only else PARTS:
        if part == "work":
            rows = work.measure(min(cells, 16), terms, min(seeds, 3))
            work.plot(rows, given.out / "sampling.png")
            text = work.report(rows)
        elif part == "tails":
            text = tails.report(1 if given.quick else seeds)
        elif part in levels.PARTS:
            text = levels.report(part, given.quick)
        else:
            text = memory.report(2 * cells, terms) if part == "memory" else honesty.report(seeds)
        (given.out / f"{part}.md").write_text(text + "\n", encoding="utf-8")
        print(text, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
