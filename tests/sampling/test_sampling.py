"""Sample sources, estimators and the statistical stopping test."""

import dataclasses
from itertools import islice

import numpy as np
import pytest
from oracles import PaperProblem, integrate, l2_error
from ufl import dx

import sisqo_pde as sp
from problems import distributed, snapshots
from sisqo_pde.sampling.averaging import settled_tail


def with_samples(problem, make):
    """The problem with another source for its one random input."""
    [slot] = problem.samples.columns
    return dataclasses.replace(problem, samples=make(slot))


def relative_error(result, reference):
    other = result.control.copy()
    other.x.array[:] = reference.control.x.array
    return l2_error(result.control, other) / integrate(other**2 * dx) ** 0.5


def noisy_target(rng):
    a, b = rng.normal(0, 0.3, 2)
    return lambda x: np.sin(4 * x[0]) + np.cos(3 * x[1]) + a + b * x[0]


def endless(kind=sp.Distribution):
    def simulator(slot, rng):
        while True:
            yield {slot: noisy_target(rng)}

    if kind is sp.Stream:
        return with_samples(
            distributed.problem(6), lambda s: sp.Stream(lambda rng: simulator(s, rng))
        )
    return with_samples(
        distributed.problem(6), lambda s: sp.Distribution(lambda rng: {s: noisy_target(rng)})
    )


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [sp.Distribution, sp.Stream])
@pytest.mark.long
def test_endless_sources_stop_on_their_statistical_error(kind):
    direct = PaperProblem("distributed", 6, noise=0)
    result = sp.solve(endless(kind), tol=3e-2)
    assert result.converged and "95%" in result.message
    assert result.statistical_error <= 3e-2
    # One run may exceed a 95% bound. How often that happens is tested below.
    assert direct.control_error(result, direct.control()) < 2 * result.statistical_error
    assert direct.state_error(result) < 1e-9
    sizes = [row.batch_size for row in result.history[:-1]]
    assert sizes == sorted(sizes) and sizes[-1] > 4 * sizes[0]


@pytest.mark.parallel
def test_one_seed_gives_one_sequence_of_samples():
    def first_draws(seed):
        draws = []

        def sampler(slot, rng):
            draws.append(rng.random())
            return {slot: draws[-1]}

        problem = with_samples(
            distributed.problem(4), lambda s: sp.Distribution(lambda rng: sampler(s, rng))
        )
        sp.solve(problem, seed=seed, max_iterations=2)
        return list(dict.fromkeys(draws))[:20]

    assert first_draws(5) == [np.random.default_rng([5, number]).random() for number in range(20)]


def projection(dimension):
    """The point of the plane sum(x) = n nearest to a skewed random point. It is (1, ..., 1)."""
    spread = 1 / (1 + np.arange(dimension))
    return sp.NonlinearProgram(
        start=np.zeros(dimension),
        objective=lambda x, s: (x - s["point"]) @ (x - s["point"]) / 2,
        gradient=lambda x, s: x - s["point"],
        constraints=lambda x: [x.sum() - dimension],
        jacobian=lambda x: np.ones((1, dimension)),
        hessian=lambda x, y, s: np.eye(dimension),
        samples=sp.Distribution(
            lambda rng: {"point": spread * (rng.exponential(size=dimension) - 1)}
        ),
    )


def test_the_error_bound_holds_for_most_seeds():
    results = [sp.solve(projection(5), tol=8e-2, seed=seed) for seed in range(100)]
    assert all(result.converged for result in results)
    errors = np.array([np.linalg.norm(r.control - 1) / 5**0.5 for r in results])
    bounds = np.array([result.statistical_error for result in results])
    assert np.sum(errors <= bounds) >= 90
    assert np.median(bounds / errors) < 4


def test_the_error_falls_like_the_root_of_the_samples():
    counts, errors = [], []
    for budget in (200, 800, 3200):
        results = [sp.solve(projection(20), tol=1e-9, max_samples=budget, seed=s) for s in range(8)]
        assert all(r.status == "max_samples" and r.term_gradients <= budget for r in results)
        counts.append(np.mean([result.term_gradients for result in results]))
        errors.append(np.sqrt(np.mean([np.sum((r.control - 1) ** 2) for r in results])))
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.12)


@pytest.mark.parametrize("rate", [0.1, 0.5, 0.9, 0.99])
def test_iterates_that_still_drift_get_no_bound_below_their_error(rate):
    errors = rate ** np.arange(12)
    first, bound, _ = settled_tail(np.outer(errors, errors), np.ones(12))
    assert bound >= errors[first:].mean()


@pytest.fixture(scope="module")
def robust_optimum():
    return sp.solve(snapshots.problem(8, 3000), estimator="full", tol=1e-8)


@pytest.mark.parametrize("estimator", ["auto", "svrg"])
def test_a_tight_tolerance_ends_on_the_true_gradient(robust_optimum, estimator):
    result = sp.solve(snapshots.problem(8, 3000), estimator=estimator)
    assert result.converged and np.isnan(result.statistical_error)
    assert relative_error(result, robust_optimum) < 1e-5
    assert result.objective == pytest.approx(robust_optimum.objective, rel=1e-9)


def test_a_loose_tolerance_needs_no_full_pass(robust_optimum):
    result = sp.solve(snapshots.problem(8, 3000), tol=2e-2)
    assert result.converged and result.term_gradients < 1500
    assert relative_error(result, robust_optimum) < 2e-2


@pytest.mark.parallel
@pytest.mark.long
def test_data_on_disk_gives_the_same_result(shared_tmp):
    in_memory = snapshots.problem(6, 12)
    if in_memory.comm.rank == 0:
        np.save(shared_tmp / "fields.npy", list(islice(snapshots.Snapshots(6, 12), 12)))
    in_memory.comm.barrier()
    on_disk = sp.solve(snapshots.problem(6, data=str(shared_tmp / "fields.npy")))
    # Beyond two ranks, the order in which messages arrive changes the last bit.
    assert on_disk.objective == pytest.approx(sp.solve(in_memory).objective, rel=1e-13)
    serial = sp.solve(
        with_samples(distributed.problem(6), lambda s: sp.FiniteSum({s: [np.arange(49) % 7 / 6]}))
    )
    by_formula = sp.solve(
        with_samples(distributed.problem(6), lambda s: sp.FiniteSum({s: [lambda x: x[0]]}))
    )
    assert serial.control.x.array == pytest.approx(by_formula.control.x.array, abs=1e-6)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "Cannot read"),
        (lambda path: path.write_text("1,2,3"), "not a whole .npy file"),
        (lambda path: path.write_bytes(b""), "not a whole .npy file"),
        (lambda path: np.save(path, np.array([{}], dtype=object)), "not a whole .npy file"),
        (lambda path: np.save(path, np.ones((3, 4), order="F")), "stored by columns"),
        (lambda path: np.save(path, np.ones((3, 4), complex)), "real numbers"),
        (
            lambda path: (np.save(path, np.ones((9, 9))), path.write_bytes(path.read_bytes()[:-8])),
            "not a whole",
        ),
    ],
)
def test_bad_files(tmp_path, write, message):
    write(tmp_path / "data.npy")
    with pytest.raises(sp.InputError, match=message):
        sp.DiskArray(tmp_path / "data.npy")


def test_disk_arrays_keep_their_type_and_shape(tmp_path):
    data = np.arange(24).reshape(4, 3, 2).astype(">f4")
    np.save(tmp_path / "data.npy", data)
    assert np.array_equal(list(sp.DiskArray(tmp_path / "data.npy")), data)


@pytest.mark.parametrize("estimator", ["full", "sample"])
def test_a_weight_counts_like_repeated_terms(estimator):
    first, second = islice(snapshots.Snapshots(6, 2), 2)

    def solve(fields, weights=None, **options):
        samples = lambda slot: sp.FiniteSum({slot: fields}, weights)  # noqa: E731
        return sp.solve(with_samples(snapshots.problem(6, 1), samples), **options)

    repeated = solve([first, first, first, second])
    options = {"tol": 3e-2, "batch_size": 100} if estimator == "sample" else {}
    weighted = solve([first, np.nan * first, second], [3, 0, 1], estimator=estimator, **options)
    assert weighted.converged and relative_error(weighted, repeated) < options.get("tol", 1e-5)


@pytest.mark.parametrize(
    "budget", [{"max_samples": 500}, {"max_iterations": 14}, {"max_seconds": 1e-9}], ids=str
)
def test_a_budget_ends_the_run_and_says_so(budget):
    direct = PaperProblem("distributed", 6, noise=0)
    result = sp.solve(endless(), tol=1e-6, **budget)
    assert [result.status] == list(budget) and not result.converged
    assert direct.control_error(result, direct.control()) <= (1 if "max_seconds" in budget else 0.1)


def test_a_stream_that_ends():
    stream = lambda slot: sp.Stream(lambda rng: ({slot: noisy_target(rng)} for _ in range(300)))  # noqa: E731
    direct = PaperProblem("distributed", 6, noise=0)
    result = sp.solve(with_samples(distributed.problem(6), stream), tol=1e-4)
    assert result.status == "samples_exhausted"
    assert direct.control_error(result, direct.control()) < 0.1


def test_samples_without_noise():
    result = sp.solve(distributed.problem(6, noise=0), estimator="sample")
    direct = PaperProblem("distributed", 6, noise=0)
    assert result.converged and direct.control_error(result, direct.control()) < 1e-5


def test_plain_sampling_does_not_claim_a_tolerance_below_its_noise():
    assert not sp.solve(distributed.problem(6, noise=0.1), estimator="sample", tol=1e-6).converged


@pytest.mark.parametrize("estimator", ["full", "svrg"])
def test_an_endless_source_has_no_full_gradient(estimator):
    with pytest.raises(sp.InputError, match="needs a full gradient"):
        sp.solve(endless(), estimator=estimator)


@pytest.mark.parametrize("seed", range(3))
def test_equal_samples_do_not_vouch_for_rare_terms(seed):
    def solve(levels, **options):
        samples = with_samples(distributed.problem(4), lambda slot: sp.FiniteSum({slot: levels}))
        return sp.solve(samples, **options)

    levels = np.r_[np.ones(597), 50, 50, 50]
    result = solve(levels, seed=seed)
    assert result.converged and relative_error(result, solve([levels.mean()])) < 1e-5


def test_the_bound_of_a_fixed_batch_covers_the_bias_from_bounds():
    def solve(samples, **options):
        return sp.solve(with_samples(distributed.problem(4, upper=12), samples), **options)

    optimum = solve(lambda slot: sp.FiniteSum({slot: [1.0]}))
    result = solve(
        lambda slot: sp.Distribution(lambda rng: {slot: rng.exponential()}),
        estimator="sample",
        tol=0.1,
    )
    assert not result.converged
    assert 0.1 < relative_error(result, optimum) < result.statistical_error


def test_a_stream_may_fill_one_function_again():
    def solve(reuse):
        def simulator(slot, rng):
            buffer = slot.copy()
            while True:
                buffer.x.array[:] = rng.normal(1, 0.5)
                yield {slot: buffer if reuse else buffer.copy()}

        stream = lambda slot: sp.Stream(lambda rng: simulator(slot, rng))  # noqa: E731
        return sp.solve(with_samples(snapshots.problem(4), stream), max_iterations=4)

    assert solve(True).objective == solve(False).objective
