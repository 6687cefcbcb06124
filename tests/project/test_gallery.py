"""Every example and built-in problem solves, and the pages about them name real things."""

import re
from pathlib import Path

import numpy as np
import pytest

import sisqo_pde as sp
from examples import kinetics
from experiments.robustness import pde
from sisqo_pde.io.problem_files import built_in_problems, complete_parameters, load_module

ROOT = Path(__file__).parents[2]
FILES = built_in_problems() | {path.stem: path for path in sorted(ROOT.glob("examples/*.py"))}
SMALL = {"cells": 4, "steps": 4, "terms": 3}
LARGER = {
    "chance": {"terms": 12},
    "drag": {"cells": 5},
    "kinetics": {"cells": 30, "steps": 6},
    "obstacle": {"cells": 12},
    "wave": {"cells": 30, "steps": 60},
}


def small(name):
    declared = complete_parameters(load_module(FILES[name]), {})
    return {key: value for key, value in SMALL.items() if key in declared} | LARGER.get(name, {})


def learned_law(problem, result):
    z, w = result.control, np.linspace(0, 1, 11)
    law = np.exp(-kinetics.SHARPNESS * (w[:, None] - kinetics.CENTRES) ** 2) @ z
    return abs(law - w * (1 - w)).max() < 0.03


def at_rest(problem, result):
    return abs(result.state[-1].x.array[::2]).max() < 0.05


# What the gallery tells the reader to look for.
SHOWS = {
    "ceiling": lambda _, result: result.state.x.array.max() == pytest.approx(0.8, rel=1e-5),
    "chance": lambda _, result: result.constraint_values == pytest.approx([0.1], rel=1e-5),
    "flow": lambda _, result: abs(result.constraint_values[0]) < 1e-6,
    "kinetics": learned_law,
    "obstacle": lambda _, result: result.state.x.array.min() == pytest.approx(-0.1, abs=0.02),
    "topology": lambda _, result: result.constraint_values == pytest.approx([0.4], rel=1e-5),
    "wave": at_rest,
}


@pytest.mark.parametrize("name", FILES)
def test_it_converges_on_a_small_mesh(name):
    problem = sp.load_problem(FILES[name], **small(name))
    result = sp.solve(problem)
    assert result.converged, result.message
    assert name not in SHOWS or SHOWS[name](problem, result)


def test_the_gallery_has_each_file_and_its_picture():
    page = (ROOT / "docs/gallery.md").read_text("utf-8")
    for name, path in FILES.items():
        assert f"(../{path.parent.name}/{name}.py)" in page
        assert f"(images/gallery/{name}.png)" in page
    assert {path.stem for path in (ROOT / "docs/images/gallery").iterdir()} == set(FILES)


def test_the_repertoire_names_what_exists_and_counts_it():
    page = (ROOT / "docs/repertoire.md").read_text("utf-8")
    tables = page[page.index("\n## ") :]
    rows = re.findall(r"^\|(?! demo |---)[^|]+\|([^|]+)\|[^|]*\|$", tables, re.M)
    covered = [cell for cell in rows if cell.strip() != "missing"]
    assert f"{len(covered)} of these {len(rows)}" in page
    for cell in covered:
        names = re.findall(r"`([^`]+)`", cell)
        assert names, cell
        for name in names:
            file, _, test = name.partition("::")
            if test:
                assert f"\ndef {test}(" in (ROOT / "tests" / file).read_text("utf-8"), name
            elif name.startswith("pde "):
                assert name.removeprefix("pde ") in pde.names()
            else:
                assert name in FILES
