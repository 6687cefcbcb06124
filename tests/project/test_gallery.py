"""Each built-in problem keeps its answer and its work, and the gallery names real things."""

import re
from pathlib import Path

import numpy as np
import pytest

import sisqo_pde as sp
from experiments.robustness import pde
from experiments.robustness.small_gallery import FILES, small_problem
from problems import kinetics
from sisqo_pde.sampling.draws import drawing_as

ROOT = Path(__file__).parents[2]
# The objective, SQP iterations and Krylov iterations at these sizes, on one rank.
PINNED = {
    "aquifer": (80.51391347, 8, 142),
    "boundary": (0.02149354698, 2, 16),
    "bracket": (0.8444363679, 18, 0),
    "burgers": (0.007877948327, 5, 29),
    "cantilever": (0.01143512907, 21, 130),
    "ceiling": (0.2161852856, 1, 9),
    "chance": (0.007093241373, 14, 86),
    "coefficient": (0.0006287221719, 8, 82),
    "distributed": (0.1476636449, 2, 23),
    "drag": (0.11790199, 4, 6),
    "elasticity": (0.0002150017709, 2, 10),
    "flow": (0.01653200137, 8, 63),
    "heating": (0.02745653689, 2, 46),
    "inclusion": (4478.48228, 7, 29),
    "inverter": (-0.06327656439, 82, 0),
    "kinetics": (0.001237687034, 16, 56),
    "mould": (353.3786463, 1, 23),
    "obstacle": (0.004573692067, 10, 61),
    "pironneau": (25.55606432, 10, 40),
    "plume": (0.01080024175, 2, 18),
    "preheat": (0.03973313066, 6, 14),
    "pumps": (0.6813754783, 8, 29),
    "room": (1.756391682, 2, 29),
    "semilinear": (0.001347572442, 3, 18),
    "snapshots": (0.03682629194, 4, 25),
    "sparse": (0.01784757485, 1, 2),
    "species": (0.003790725009, 5, 98),
    "subsurface": (26.56748032, 7, 51),
    "topology": (1.911126076, 16, 114),  # one of several local minima
    "uncertain": (0.005150442376, 2, 13),
    "wake": (1.033073469, 8, 22),
    "wave": (0.02623097859, 3, 99),
    "wells": (12.8833832, 10, 61),
}
TOL = 1e-6  # the default of the option
MORE_WORK = 1.2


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
    "inverter": lambda _, result: result.objective < 0 < result.history[0].objective,
    "kinetics": learned_law,
    "mould": lambda _, r: max(w.x.array.max() for w in r.state) == pytest.approx(450),
    "obstacle": lambda _, result: result.state.x.array.min() == pytest.approx(-0.1, abs=0.02),
    "topology": lambda _, result: result.constraint_values == pytest.approx([0.4], rel=1e-5),
    "wave": at_rest,
}


@pytest.mark.parametrize("name", FILES)
def test_it_keeps_its_objective_and_its_work(name):
    with drawing_as(1):
        problem = small_problem(name)
        result = sp.solve(problem)
    assert result.converged, result.message
    assert name not in SHOWS or SHOWS[name](problem, result)
    objective, iterations, krylov_iterations = PINNED[name]
    assert result.objective == pytest.approx(objective, rel=TOL)
    assert result.iterations <= MORE_WORK * iterations
    assert result.krylov_iterations <= MORE_WORK * krylov_iterations


def test_the_gallery_has_each_file_and_its_picture():
    page = (ROOT / "docs/gallery.md").read_text("utf-8")
    for name in FILES:
        assert f"(../problems/{name}.py)" in page
        assert f"(images/gallery/{name}.png)" in page
    assert {path.stem for path in (ROOT / "docs/images/gallery").iterdir()} == set(FILES)


def test_the_repertoire_names_what_exists_and_counts_it():
    page = (ROOT / "docs/repertoire.md").read_text("utf-8")
    tables = page[page.index("\n## ") :]
    rows = re.findall(r"^\|(?! demo |---)[^|]+\|([^|]+)\|[^|]*\|$", tables, re.M)
    covered = [cell for cell in rows if cell.strip() != "missing"]
    assert f"{len(covered)} of these {len(rows)}" in page
    for cell in covered:
        assert "](" in cell, cell
        for name in re.findall(r"`([^`]+)`", cell):
            assert name in FILES or name.removeprefix("pde ") in pde.names()
