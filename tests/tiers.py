"""The pytest option --quick, which leaves out the slow tests. tiers.toml has the lists."""

import tomllib
from pathlib import Path

from mpi4py import MPI

import pytest

TESTS = Path(__file__).parent
LISTS = tomllib.loads((TESTS / "tiers.toml").read_text("utf-8"))


def is_listed(tier, file, name):
    """An entry is the start of a test's name, so it can stand for a file, a test or one case."""
    return name.startswith(tuple(LISTS[tier].get(file, ())))


def is_quick(file, name, ranks):
    if ranks > 1:
        return is_listed("three_ranks", file, name) or (
            ranks == 2 and is_listed("two_ranks", file, name)
        )
    return not is_listed("slow", file, name) or is_listed("quick_cases", file, name)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="no slow tests, unless paths are given")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick") or config.args_source == pytest.Config.ArgsSource.ARGS:
        return
    kept, left_out = [], []
    for item in items:
        file, name = item.path.relative_to(TESTS).as_posix(), item.name
        quick = is_quick(file, name, MPI.COMM_WORLD.size) and not item.get_closest_marker("slow")
        (kept if quick else left_out).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept
