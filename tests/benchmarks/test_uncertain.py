"""The solvers in the benchmark of random PDEs solve one problem, and the built-in's picture."""

from functools import partial

import numpy as np
import pytest
from random_oracle import CELLS, MASS, conductivity, stiffness

from experiments.benchmark import uncertain, uncertain_samples
from problems.uncertain import compare


def test_the_rivals_reach_our_control():
    rows = uncertain.speed(5, 3).splitlines()[2:]
    assert len(rows) == 3
    assert all(float(row.split("|")[-2]) <= uncertain.ACCURACY for row in rows)


def test_the_picture_shows_what_the_nominal_control_loses(tmp_path):
    nominal, neutral, averse = compare(tmp_path / "costs.png", 4, 160, 400).values()
    assert neutral.mean < min(nominal.mean, averse.mean)
    assert max(averse.cvar(0.9), neutral.cvar(0.9)) < nominal.cvar(0.9)
    assert (tmp_path / "costs.png").stat().st_size > 5000


def test_the_bare_sample_solves_the_pde():
    bare, slopes = uncertain_samples.BareSample(CELLS), [0.2, 1.0, -0.5]
    i, j = np.rint(CELLS * bare.points[bare.free]).astype(int).T
    inner = np.ix_(*[j * (CELLS + 1) + i] * 2)
    matrix, mass = stiffness(partial(conductivity, slopes))[inner], MASS[inner]
    expected = np.linalg.solve(matrix, mass @ np.linalg.solve(matrix, mass.sum(axis=1)))
    assert bare.adjoint(conductivity(slopes, bare.points.T)) == pytest.approx(expected)


@pytest.mark.slow
def test_drawn_sources_end_near_the_optimum_of_their_sum():
    rows = [row.split("|") for row in uncertain_samples.sources(8, 40, 1).splitlines()[2:]]
    assert len(rows) == 4
    assert all(float(error) <= float(tol) for _, _, tol, _, _, error, _ in rows)


@pytest.mark.slow
def test_the_solves_to_an_error_are_counted():
    for row in uncertain.work(3, 20, seeds=1).splitlines()[2:]:
        first, last, error = (float(cell.replace(",", "")) for cell in row.split("|")[2:5])
        assert 0 < first <= last
        assert error <= 0.05
