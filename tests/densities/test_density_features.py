"""A Density beside each other feature. The bar's best density is known in closed form."""

from contextlib import nullcontext

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bar import VOLUME, WIDTH, Bar, force
from dolfinx import fem

import sisqo_pde as sp

pytestmark = [pytest.mark.parallel, pytest.mark.slow]
GRID = (np.arange(400) + 0.5) / 400
MANY = np.random.default_rng(0).uniform(0.1, 0.7, 200)


def uniform(bar):
    return sp.Distribution(lambda rng: {bar.a: rng.uniform(0.1, 0.7)})


def costs(density, amplitudes):
    """Those of a result, by the bar's formula."""
    x = density.function_space.tabulate_dof_coordinates()[:, 0]
    x, values = (np.concatenate(MPI.COMM_WORLD.allgather(a)) for a in (x, density.x.array))
    rho = np.interp(GRID, np.sort(x), values[np.argsort(x)])
    return np.array([(force(a)(GRID) ** 2 / rho).mean() for a in amplitudes])


def test_a_few_load_cases_are_all_taken():
    bar = Bar()
    problem = bar.problem(samples=sp.FiniteSum({bar.a: [0.7, -0.2]}, weights=[3, 1]))
    result = sp.solve(problem)
    bar.assert_best(result, force(0.7, -0.2, weights=[3, 1]))
    assert {row.batch_size for row in result.history} == {2}
    assert sp.evaluate(problem, result).costs == pytest.approx(
        costs(result.control, [0.7, -0.2]), rel=2e-3
    )


def test_many_load_cases_are_sampled_and_the_whole_sum_has_the_last_word():
    bar = Bar(12)
    result = sp.solve(bar.problem(samples=sp.FiniteSum({bar.a: MANY})))
    bar.assert_best(result, force(*MANY), within=0.02)
    assert [result.history[k].batch_size for k in (0, -1)] == [8, 200]


def test_the_worse_of_two_load_cases():
    """By symmetry, both count alike at the answer, which is a kink."""
    bar = Bar(start=lambda x: 0.2 + 0.4 * x[0])
    result = sp.solve(bar.problem(samples=sp.FiniteSum({bar.a: [0.6, -0.6]}), risk=sp.CVaR(0.5)))
    bar.assert_best(result, force(0.6, -0.6))


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_endless_loads_end_by_their_own_test(seed):
    bar, amplitudes = Bar(12), np.linspace(0.1, 0.7, 61)
    result = sp.solve(bar.problem(samples=uniform(bar)), seed=seed, tol=0.02)
    best = force(*amplitudes)(GRID).mean() ** 2 / VOLUME
    assert result.converged and "estimate" in result.message
    assert costs(result.control, amplitudes).mean() < 1.005 * best


@pytest.mark.long
@pytest.mark.parametrize("endless", [False, True])
def test_cvar_with_small_batches(endless):
    """With a fixed part of the load as well, the tail is that of the amplitude."""
    bar = Bar(12)
    samples = uniform(bar) if endless else sp.FiniteSum({bar.a: MANY})
    objective = bar.work(bar.u) + bar.integral(10 * bar.a)
    result = sp.solve(
        bar.problem(objective=objective, samples=samples, risk=sp.CVaR(0.8)), tol=0.02
    )
    tail = np.linspace(0.58, 0.7, 13) if endless else np.sort(MANY)[160:]
    assert result.converged and result.history[0].batch_size == 10
    assert costs(result.control, tail).mean() < 1.005 * force(*tail)(GRID).mean() ** 2 / VOLUME


def test_a_random_stiffness_and_a_random_objective():
    bar = Bar(12)
    k, weight = fem.Constant(bar.mesh, 1.0), fem.Constant(bar.mesh, 1.0)
    residual = bar.stiffness(k * bar.rho) - bar.work(bar.v)
    result = sp.solve(bar.problem(residual=residual, samples=sp.FiniteSum({k: [0.5, 2.0]})))
    bar.assert_best(result, force(0.5), objective=1.25 / VOLUME)
    samples, risk = sp.FiniteSum({weight: [1.0, 3.0]}), sp.MeanVariance(0.1)
    result = sp.solve(bar.problem(objective=weight * bar.work(bar.u), samples=samples, risk=risk))
    bar.assert_best(result, force(0.5), objective=2 / VOLUME + 0.1 / VOLUME**2)


def test_a_limit_on_the_mean_state():
    bar, forces = Bar(12), force(0.7, -0.2)
    limit = sp.Constraint(bar.work(bar.u), upper=forces(GRID).mean() ** 2 / VOLUME)
    samples = sp.FiniteSum({bar.a: [0.7, -0.2]})
    result = sp.solve(
        bar.problem(objective=bar.integral(bar.rho), constraints=[limit], samples=samples)
    )
    bar.assert_best(result, forces, objective=VOLUME)


def projected(bar, **changes):
    material = bar.rho.projected()
    return bar.problem(
        residual=bar.stiffness(material) - bar.work(bar.v),
        constraints=[sp.Constraint(bar.integral(material), upper=VOLUME)],
        **changes,
    )


def test_groups_of_ranks_share_the_samples_and_the_sharpness():
    bar = Bar(comm=MPI.COMM_SELF)
    problem = projected(bar, samples=sp.FiniteSum({bar.a: [0.7, -0.2]}))
    result = sp.solve(problem, sample_groups=MPI.COMM_WORLD.size)
    best = force(0.7, -0.2)(GRID).mean() ** 2 / VOLUME
    assert result.converged and result.objective == pytest.approx(best, rel=3e-3)
    assert float(bar.rho.sharpness.value) == 8


def test_a_run_that_ends_early_reports_the_problem_as_it_is_stated():
    bar = Bar()
    problem = projected(bar)
    result = sp.solve(problem, max_iterations=2)
    assert result.status == "max_iterations" and float(bar.rho.sharpness.value) == 8
    found = sp.evaluate(problem, result)
    assert [result.objective, *result.constraint_values] == pytest.approx(
        [found.mean, *found.constraint_values]
    )


@pytest.mark.parametrize("memory, random", [(None, False), (100, False), (None, True)])
def test_time_steps(memory, random):
    """The force grows in time, and the bar has no memory."""
    bar = Bar(12)
    before, t = fem.Function(bar.space), fem.Constant(bar.mesh, 0.0)
    problem = bar.problem(
        residual=bar.stiffness(bar.rho)
        - t * bar.work(bar.v)
        + bar.integral(1e-6 * (bar.u - before) * bar.v),
        time=sp.Time([0, 0.5, 1], previous=before, t=t),
        samples=sp.FiniteSum({bar.a: [0.5, 0.5]}) if random else None,
    )
    result = sp.solve(problem, memory=memory)
    bar.assert_best(result, force(0.5), objective=0.75 / VOLUME)
    assert sp.evaluate(problem, result).mean == pytest.approx(result.objective, rel=1e-8)
    assert sp.solve(problem, start=result, memory=memory).iterations == 0


@pytest.mark.parametrize("memory", [None, 100])
def test_a_projection_in_time(memory):
    bar = Bar(12)
    before, material = fem.Function(bar.space), bar.rho.projected()
    inertia = bar.integral(1e-6 * (bar.u - before) * bar.v)
    problem = bar.problem(
        residual=bar.stiffness(material) - bar.work(bar.v) + inertia,
        constraints=[sp.Constraint(bar.integral(material), upper=VOLUME, final=True)],
        time=sp.Time([0, 0.5, 1], previous=before),
    )
    result = sp.solve(problem, memory=memory)
    assert result.converged and result.objective == pytest.approx(1 / VOLUME, rel=5e-3)
    bar.rho.x.array[:] = 0.5
    early = sp.solve(problem, memory=memory, max_iterations=1)
    assert early.objective == pytest.approx(sp.evaluate(problem, early).mean)


def test_a_nonlinear_law():
    """With the stress rho u'^3, the work is the integral of q^(4/3) / rho^(1/3)."""
    bar = Bar(12)
    bar.u.interpolate(lambda x: x[0])
    slope = ufl.inner(ufl.grad(bar.u), ufl.grad(bar.u))
    result = sp.solve(bar.problem(residual=bar.stiffness(bar.rho * slope) - bar.work(bar.v)))
    bar.assert_best(result, force(0.5), objective=VOLUME ** (-1 / 3))


def test_bounds_that_are_numbers():
    bar = Bar(48, length=0.013)
    result = sp.solve(bar.problem(lower=0.3, upper=0.5))
    assert result.converged
    assert (
        bar.error(result.control, lambda x: np.clip(VOLUME * force(0.5)(x), 0.3, 0.5)) < 0.02
    )  # the filter rounds kinks
    x = result.control.function_space.tabulate_dof_coordinates()[:, 0]
    held = result.bound_multiplier.x.array
    assert (
        (held[x < 0.2] > 0).all()
        and (held[x > 0.8] < 0).all()
        and not held[abs(x - 0.5) < 0.1].any()
    )


def test_beside_bounded_scalars():
    """The stiffness is s rho, at the price 0.625 s. The best s is 2."""
    bar = Bar(12)
    s = fem.Constant(bar.mesh, 1.0)
    problem = bar.problem(
        control=[s, bar.rho],
        residual=bar.stiffness(s * bar.rho) - bar.work(bar.v),
        objective=bar.work(bar.u) + bar.integral(0.625 * s),
        lower=[0.5, None],
        upper=[5.0, None],
    )
    result = sp.solve(problem)
    bar.assert_best(result, force(0.5), objective=2.5, density=result.control[1])
    assert result.control[0] == pytest.approx(2, rel=5e-3)


def test_two_densities():
    """The second material is twice as stiff, so it is worth twice its volume."""
    bar = Bar(12)
    other = sp.Density(bar.mesh, 0.05)
    limits = [
        sp.Constraint(bar.integral(bar.rho), upper=0.2),
        sp.Constraint(bar.integral(other), upper=0.1),
    ]
    residual = bar.stiffness(bar.rho + 2 * other) - bar.work(bar.v)
    result = sp.solve(bar.problem(control=[bar.rho, other], residual=residual, constraints=limits))
    assert result.converged and result.objective == pytest.approx(1 / VOLUME, rel=3e-3)


def test_sensors_observe_its_state():
    bar = Bar(12)
    sensors = sp.Sensors(
        bar.mesh, [[1, 0], [1, WIDTH / 2], [1, WIDTH]], [0, 0, 0], noise=[2, 2**0.5, 2]
    )
    result = sp.solve(bar.problem(objective=sensors.misfit(bar.u)))
    shortest = np.sqrt(force(0.5)(GRID)).mean() ** 2 / VOLUME
    bar.assert_best(result, lambda x: np.sqrt(force(0.5)(x)), shortest**2 / 2, within=0.03)


def test_newtons_method_on_request_keeps_bounds_on_the_state():
    bar = Bar(12, length=0.03)
    problem = bar.problem(
        objective=bar.integral(bar.rho), constraints=[], state_upper=2.5, lower=0.05
    )
    result = sp.solve(problem, step_solver="projected", tol=1e-4)
    assert result.converged and result.plan.step_solver != "mirror_descent"
    assert result.objective == pytest.approx(np.sqrt(force(0.5)(GRID)).mean() ** 2 / 2.5, rel=5e-3)


def test_the_derivatives_pass_their_check():
    assert sp.check(projected(Bar(12, solid=lambda x: x[0] > 0.9))).passed


@pytest.mark.parametrize("random", [False, True])
def test_coarse_meshes_give_a_start(random):
    bars = [Bar(cells) for cells in (12, 48)]
    coarse, fine = (bar.problem(samples=uniform(bar) if random else None) for bar in bars)
    with (
        pytest.warns(match="no Shape or Density")
        if random and not MPI.COMM_WORLD.rank
        else nullcontext()
    ):
        result = sp.solve(fine, coarse=[coarse], max_iterations=0)
    assert bars[1].error(result.control, lambda x: VOLUME * force(0.4 if random else 0.5)(x)) < 0.05


@pytest.mark.parametrize("kind", ["plain", "projected", "sampled", "cvar"])
def test_a_resumed_run_takes_the_same_steps(kind, shared_tmp):
    def problem(length=0.04):
        bar = Bar(12, length=length, solid=lambda x: x[0] > 0.95)
        samples = {"sampled": MANY, "cvar": MANY[:6]}.get(kind)
        return (projected if kind == "projected" else Bar.problem)(
            bar,
            samples=None if samples is None else sp.FiniteSum({bar.a: samples}),
            risk=sp.CVaR(0.5) if kind == "cvar" else None,
        )

    whole = sp.solve(problem(), max_iterations=14)
    sp.solve(problem(), checkpoint=shared_tmp, max_iterations=7)
    with pytest.raises(sp.InputError, match="another problem"):
        sp.solve(problem(length=0.05), checkpoint=shared_tmp, resume=True)
    resumed = sp.solve(problem(), checkpoint=shared_tmp, resume=True, max_iterations=14)
    assert [row.objective for row in resumed.history] == pytest.approx(
        [row.objective for row in whole.history]
    )
    assert resumed.control.x.array == pytest.approx(whole.control.x.array, abs=1e-6)


def test_a_saved_result_is_a_design_and_a_start(shared_tmp):
    result = sp.solve(Bar().problem())
    sp.save_result(shared_tmp, result)
    problem = Bar().problem()
    loaded = sp.load_result(shared_tmp, problem)
    assert isinstance(loaded.control, sp.Density) and str(loaded.plan) == str(result.plan)
    assert sp.evaluate(problem, loaded).mean == pytest.approx(result.objective, rel=1e-10)
    assert sp.solve(problem, start=shared_tmp).iterations <= 1
    finer = Bar(48)
    finer.assert_best(sp.solve(finer.problem(), start=shared_tmp), force(0.5))


@pytest.mark.parametrize(
    "budget", [{"max_samples": 30}, {"max_seconds": 1e-9}, {"max_iterations": 1}], ids=str
)
def test_a_budget_ends_the_run_and_the_callback_sees_each_row(budget):
    bar, rows = Bar(12), []
    result = sp.solve(bar.problem(samples=uniform(bar)), callback=rows.append, **budget)
    assert result.status in budget and len(rows) == len(result.history) == result.iterations + 1
    assert result.term_gradients <= 32 and result.objective == pytest.approx(2.7, rel=0.3)
