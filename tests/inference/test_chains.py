"""Markov chains against quadrature, and their diagnostics against known processes."""

import os
import signal

from mpi4py import MPI

import numpy as np
import pytest
import scipy
from inverse_problems import DensePosterior, by_place, rod_problem, rod_quadrature, source_problem
from ufl import dx

import sisqo_pde as sp
from sisqo_pde.inference.diagnostics import effective_size, r_hat
from sisqo_pde.inference.walker import Walker

UNMIXED = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def posterior_of(problem):
    return sp.posterior(problem, sp.solve(problem))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Bounds are active")
@pytest.mark.parametrize("least", [None, 1.3])
def test_the_chain_matches_quadrature(least):
    posterior = posterior_of(rod_problem(lower=least and [-np.inf, least]))
    chains, (mean, std) = posterior.mcmc(4000), rod_quadrature(least or -2.0)
    assert chains.mixed
    assert (abs(chains.mean - mean) < 3 * chains.error["control"]).all()
    assert (abs(posterior.mean - mean) > 3 * chains.error["control"]).any()  # Laplace is not enough
    assert chains.std == pytest.approx(std, rel=0.08)


def test_a_gaussian_posterior_accepts_every_draw():
    problem, exact = source_problem(), DensePosterior()
    chains = posterior_of(problem).mcmc(150, warmup=10, forms={"total": problem.state * dx})
    assert chains.mixed and chains.acceptance.min() > 0.97
    assert by_place(chains.std) == pytest.approx(exact.std, rel=0.12)
    total = chains.trace["total"]
    assert total.shape == (4, 150)
    assert abs(total.mean() - exact.total @ exact.mean()) < 3 * chains.error["total"]
    assert len(chains.samples()) == 4 * 37


@pytest.mark.parallel
@UNMIXED
def test_chains_resume_on_other_groups_of_ranks(shared_tmp):
    settings = {"chains": 3, "warmup": 5, "checkpoint": shared_tmp}
    shared, alone = posterior_of(rod_problem()), posterior_of(rod_problem(MPI.COMM_SELF))
    shared.mcmc(6, **settings)
    with pytest.raises(sp.InputError, match="holds earlier chains"):
        shared.mcmc(12, **settings)
    with pytest.raises(sp.InputError, match="seed=0, not 1"):
        shared.mcmc(12, **settings, resume=True, seed=1)
    resumed = alone.mcmc(12, **settings, resume=True, sample_groups=MPI.COMM_WORLD.size)
    whole = alone.mcmc(12, chains=3, warmup=5)
    assert resumed.trace["control"] == pytest.approx(whole.trace["control"], abs=1e-5)
    assert resumed.std == pytest.approx(whole.std, abs=1e-5)


@UNMIXED
def test_an_interrupted_chain_is_saved(tmp_path, monkeypatch):
    posterior, advance = posterior_of(rod_problem()), Walker.advance

    def interrupted(self, walk):
        advance(self, walk)
        if walk.done == 7:
            os.kill(os.getpid(), signal.SIGTERM)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="resume=True"):
        patch.setattr(Walker, "advance", interrupted)
        posterior.mcmc(10, warmup=3, checkpoint=tmp_path)
    resumed = posterior.mcmc(10, warmup=3, checkpoint=tmp_path, resume=True)
    assert resumed.mean == pytest.approx(posterior.mcmc(10, warmup=3).mean, rel=1e-12)


def test_a_short_chain_warns_and_shows_its_progress(capsys):
    with pytest.warns(UserWarning, match=r"have not mixed.*may be far"):
        chains = posterior_of(rod_problem()).mcmc(8, warmup=2, progress=True)
    assert not chains.mixed and "NOT mixed" in repr(chains)
    assert "step 40 of 40" in capsys.readouterr().err


def test_diagnostics_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(20, 4, 20_000))
    trace, *_ = traces = scipy.signal.lfilter([1], [1, -0.9], noise)
    sizes = [*map(effective_size, traces)]
    assert np.mean(sizes) == pytest.approx(trace.size * 0.1 / 1.9, rel=0.04)
    assert r_hat(trace) < 1.01
    assert r_hat(trace + np.array([[3], [0], [0], [0]])) > 1.1
    assert r_hat(trace * np.array([[4], [1], [1], [1]])) > 1.1
    assert r_hat(np.ones((2, 10))) == np.inf


@UNMIXED
def test_arviz_agrees():
    arviz = pytest.importorskip("arviz")
    chains = posterior_of(rod_problem()).mcmc(200, warmup=20)
    data = chains.to_arviz()
    assert np.asarray(arviz.rhat(data)["control"]) == pytest.approx(chains.rhat["control"], 1e-6)
    sizes = np.asarray(arviz.ess(data, method="mean")["control"])
    assert sizes == pytest.approx(chains.ess["control"], rel=0.05)
