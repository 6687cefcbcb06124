"""What coarse meshes gain. These are parts of scripts/benchmark-sampling too."""

import argparse

from experiments.sampling import levels


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark levels", description=__doc__)
    parser.add_argument("--only", choices=levels.PARTS, help="one part instead of all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes: checks the set-up")
    given = parser.parse_args(arguments)
    for part in [given.only] if given.only else levels.PARTS:
        print(levels.report(part, given.quick), end="\n\n", flush=True)
