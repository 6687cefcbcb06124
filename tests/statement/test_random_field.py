"""Random fields against the moments and the covariance that they are given by."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from scipy.stats import kstest

import sisqo_pde as sp
from sisqo_pde.io.storage import checkpoints
from sisqo_pde.io.storage.archive import write_archive
from sisqo_pde.sampling.draws import drawing_as

MATERN = {
    0.5: lambda r: np.exp(-r),
    1.5: lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    np.inf: lambda r: np.exp(-(r**2) / 2),
}


def values(field, points, count=2500):
    return np.array([sample(np.array(points, float).T) for sample in field.samples(count)])


@pytest.mark.parametrize("smoothness", MATERN)
def test_the_covariance_is_matern_s(smoothness):
    field = sp.RandomField(5.0, 2.0, [30, 10, 1], smoothness=smoothness, waves=32)
    found = values(field, [[0, 0, 0], [9, 0, 0], [18, 8, 0], [0, 0, 2]])
    expected = MATERN[smoothness](np.array([0, 0.3, 1, 2]))
    assert np.cov(found.T)[0] / 4 == pytest.approx(expected, abs=0.08)
    assert kstest((found[:, 1] - 5) / 2, "norm").pvalue > 0.01


def test_a_lognormal_field_has_its_own_mean_and_deviation():
    field = sp.RandomField(lambda x: 1e-12 * (1 + x[0]), 0.5e-12, 0.2, lognormal=True, waves=16)
    found = 1e12 * values(field, [[0, 0, 0], [1, 1, 0]])
    assert found.min() > 0
    assert found.mean(axis=0) == pytest.approx([1, 2], abs=0.03)
    assert found.std(axis=0) == pytest.approx([0.5, 0.5], abs=0.03)


@pytest.mark.parallel
def test_one_seed_gives_one_field_on_any_ranks():
    sample = sp.RandomField(0.0, 1.0, 0.3).samples(5, seed=4)[2]
    sums = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        function = fem.Function(fem.functionspace(sp.unit_mesh(9, 2, comm), ("Lagrange", 2)))
        function.interpolate(sample)
        sums.append([function.x.petsc_vec.sum(), function.x.petsc_vec.norm()])
    assert sums[0] == pytest.approx(sums[1], rel=1e-8)


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("length", lambda: sp.RandomField(0, 1, 0)),
        ("length", lambda: sp.RandomField(0, 1, "long")),
        ("std of at least 0", lambda: sp.RandomField(0, -1, 1)),
        ("mean above 0", lambda: sp.RandomField(0, 1, 1, lognormal=True)),
        ("numbers or functions", lambda: sp.RandomField([0, 1], 1, 1)),
        ("count", lambda: sp.RandomField(0, 1, 1).samples(0)),
    ],
)
def test_bad_arguments_are_named(message, make):
    with pytest.raises(sp.InputError, match=message):
        make()


@pytest.mark.parametrize("smoothness", MATERN)
def test_the_joint_law_is_gaussian_to_the_stated_accuracy(smoothness):
    """Given the waves a sum of values is Gaussian, so its kurtosis is from its variance."""
    field, variances = sp.RandomField(0.0, 1.0, 1.0, smoothness=smoothness), []
    for sample in field.samples(300):
        turns, amplitudes = field._waves(sample.args[0]._replace(amplitudes=np.ones(128)))
        gains = [np.ones(128)]
        for axes in (2, 3):
            gains += [np.sin(np.pi * turns[axes - 1] * h) ** 2 for h in (1e-3, 0.1, 1, 10)]
            gains += [np.sinc(turns[:axes] * side).prod(axis=0) ** 2 for side in (3, 30)]
        variances.append(gains @ amplitudes**2)
    kurtosis = 3 * np.var(variances, axis=0) / np.mean(variances, axis=0) ** 2
    assert kurtosis[:7].max() < 0.05 and kurtosis.max() < 0.25


def test_a_released_run_resumes_with_its_own_draws(tmp_path, monkeypatch):
    def problem():
        return sp.load_problem("uncertain", cells=4, terms=3)

    def as_released(path, kind, content, *rest):
        write_archive(path, kind, {k: v for k, v in content.items() if k != "field_draws"}, *rest)

    with monkeypatch.context() as patch, drawing_as(1):
        patch.setattr(checkpoints, "write_archive", as_released)
        sp.solve(problem(), checkpoint=tmp_path, max_iterations=0)
    resumed = sp.solve(problem(), checkpoint=tmp_path, resume=True, max_iterations=9)
    assert resumed.objective == pytest.approx(0.005150442376, rel=1e-6)  # as in release 0.2.0
    assert sp.solve(problem()).objective != pytest.approx(resumed.objective, rel=1e-2)
