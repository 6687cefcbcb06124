"""Random PDEs and risk, against dense solves and a closed form."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from random_oracle import INSIDE, LUMPS, MASS, POINTS, Case, distance, hill, nodal
from ufl import dx, grad, inner

import sisqo_pde as sp
from experiments.benchmark.uncertain_honesty import Uniform

RISKS = {"mean": None, "variance": sp.MeanVariance(30.0), "cvar": sp.CVaR(0.7)}
each_risk = pytest.mark.parametrize("risk", RISKS.values(), ids=RISKS)


def assert_optimal(result, optimum, tol=1e-5):
    assert result.converged, result.message
    assert distance(result.control, optimum[0]) < tol
    assert result.objective == pytest.approx(optimum[1], rel=1e-6)


@pytest.mark.parametrize("sigma", [0.3, 0.8])
def test_a_random_conductivity_has_its_closed_form(sigma):
    """Gauss-Hermite points make the log-normal law a weighted sum."""
    points, weights = np.polynomial.hermite_e.hermegauss(12)
    errors = []
    for cells in (8, 16):
        case = Uniform(cells, sigma)
        result = sp.solve(case.problem(sp.FiniteSum({case.a: np.exp(sigma * points)}, weights)))
        mu = 2 * np.pi**2
        amplitude = mu * np.exp(sigma**2 / 2) / (np.exp(2 * sigma**2) + case.cost * mu**2)
        errors.append(case.distance(result.control, amplitude * case.target.x.array))
    assert errors[1] < 0.02
    assert errors[0] / errors[1] > 3


@pytest.mark.parallel
@each_risk
def test_a_weighted_sum_matches_the_dense_solve(risk):
    case = Case()
    assert_optimal(sp.solve(case.problem(risk=risk)), case.optimum(risk))


@pytest.mark.parametrize(
    ("random", "name"), [("f", "cvar"), ("g", "mean"), ("h", "variance"), ("h", "cvar")]
)
def test_each_input_can_be_random_alone(random, name):
    case, risk = Case(random=random), RISKS[name]
    assert_optimal(sp.solve(case.problem(risk=risk)), case.optimum(risk))


@pytest.mark.parametrize("random", ["afgh", "h"])
@each_risk
def test_a_semilinear_pde(random, risk):
    case = Case(4, random, cubic=20.0)
    assert_optimal(sp.solve(case.problem(risk=risk)), case.optimum(risk))


@pytest.mark.parametrize("level", [0.1, 0.5, 0.99])
def test_cvar_has_no_bias_at_any_level(level):
    """With equal weights the tail ends between two terms, and at 0.99 it is the worst one."""
    case = Case(10, seed=3)
    case.weights[:] = 0.1
    result = sp.solve(case.problem(risk=sp.CVaR(level)))
    assert_optimal(result, case.optimum(sp.CVaR(level)), 1e-4)  # SLSQP stops short at a kink


@pytest.mark.parametrize(("estimator", "name"), [("svrg", "cvar"), ("adaptive", "mean")])
def test_estimators_that_end_on_the_whole_sum(estimator, name):
    case, risk = Case(40 if name == "mean" else 7), RISKS[name]
    result = sp.solve(case.problem(risk=risk), estimator=estimator)
    assert_optimal(result, case.optimum(risk))


@pytest.mark.parametrize(
    "name",
    ["mean", "variance", pytest.param("cvar", marks=[pytest.mark.parallel, pytest.mark.long])],
)
def test_bounds_sparsity_and_a_constraint_on_the_control(name):
    case, risk = Case(), RISKS[name]
    budget = sp.Constraint(case.z**2 * dx, upper=30.0)
    problem = case.problem(risk=risk, lower=0, upper=9, sparsity=2e-3, constraints=[budget])
    limit = lambda z: (30 - z @ MASS @ z, -2 * MASS @ z)  # noqa: E731
    result = sp.solve(problem)
    assert_optimal(result, case.optimum(risk, [limit], 0, 9, 2e-3))
    assert result.constraint_multipliers[0] > 0
    assert (result.control_min, result.control_max) == (0, 9)


@pytest.mark.parametrize("cubic", [0.0, 20.0])
def test_a_constraint_on_the_state_holds_in_the_mean(cubic):
    case = Case(4, cubic=cubic)

    def limit(z):
        states, slopes = case.states(z)
        weighted = case.weights[:, None] * states @ MASS
        return 0.05 - (weighted * states).sum(), -2 * np.einsum("ki,kij->j", weighted, slopes)

    result = sp.solve(case.problem(constraints=[sp.Constraint(case.w**2 * dx, upper=0.05)]))
    assert_optimal(result, case.optimum(limits=[limit]))
    assert result.constraint_values == pytest.approx([0.05])


@pytest.mark.parametrize("name", ["variance", "cvar"])
def test_a_state_that_is_not_random_can_have_bounds_under_a_risk(name):
    case = Case(random="h")

    def limit(z):
        states, slopes = case.states(z)
        return 0.6 - states[0, INSIDE], -slopes[0, INSIDE]

    result = sp.solve(case.problem(risk=RISKS[name], state_upper=0.6))
    assert_optimal(result, case.optimum(RISKS[name], [limit]), 1e-4)
    assert nodal(result.state).max() == pytest.approx(0.6, rel=1e-5)


def test_several_controls():
    """A free scalar source takes over the mean of the field, which has a cost."""
    case = Case()
    problem, offset = case.problem(), fem.Constant(case.domain, 0.0)
    residual = problem.residual - 1e6 * offset * problem.residual.arguments()[0] * dx
    result = sp.solve(replace(problem, control=[case.z, offset], residual=residual))
    z, shift = nodal(result.control[0]), 1e6 * result.control[1]
    case.columns["f"] = case.columns["f"] + shift
    assert result.converged
    assert distance(result.control[0], case.optimum()[0]) < 1e-4
    assert abs(LUMPS @ z) < 1e-5 * abs(shift)


@pytest.mark.parametrize("risk", [None, RISKS["variance"]], ids=["mean", "variance"])
def test_a_hyperelastic_body_of_random_stiffness(risk):
    """The load is judged by DOLFINx's own solves, on a parabola through three loads."""
    domain = sp.unit_mesh(3)
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, load, modulus = fem.Function(space), fem.Constant(domain, 0.0), fem.Constant(domain, 1.0)
    strain = ufl.Identity(2) + grad(u)
    volume = ufl.ln(ufl.det(strain))
    energy = modulus * (inner(strain, strain) / 2 - volume + volume**2) * dx(degree=1)
    residual = ufl.derivative(energy, u) - load * ufl.TestFunction(space)[1] * dx
    wall = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    bcs, moduli = [fem.dirichletbc(np.zeros(2), wall, space)], [0.6, 1.0, 2.5]
    objective = (u[1] - 0.3) ** 2 * dx
    statement = {"residual": residual, "objective": objective, "bcs": bcs, "risk": risk}
    samples = sp.FiniteSum({modulus: moduli})
    result = sp.solve(sp.ControlProblem(state=u, control=load, samples=samples, **statement))
    options = {"pc_type": "lu", "snes_rtol": 1e-13, "snes_error_if_not_converged": True}
    newton = NonlinearProblem(residual, u, bcs=bcs, petsc_options_prefix="r", petsc_options=options)
    costs, form = np.zeros(3), fem.form(objective)
    for i, load.value in enumerate(result.control * np.array([0.999, 1, 1.001])):
        each = []
        for modulus.value in moduli:
            u.x.array[:] = 0
            newton.solve()
            each.append(fem.assemble_scalar(form))
        costs[i] = np.mean(each) + (risk.weight if risk else 0) * np.var(each)
    assert result.converged
    assert result.objective == pytest.approx(costs[1], rel=1e-8)
    assert abs(costs[2] - costs[0]) / 2 / (costs[0] - 2 * costs[1] + costs[2]) < 1e-2


@pytest.mark.parametrize(
    ("source", "name"), [("sum", "mean"), ("distribution", "variance"), ("stream", "cvar")]
)
def test_noisy_iterates_end_near_the_optimum(source, name):
    case, risk = Case(600 if source == "sum" else 30, "f"), RISKS[name]
    samples = finite = sp.FiniteSum(case.random, case.weights)

    def sampler(rng):
        return finite.term(rng.choice(len(finite), p=case.weights))

    if source != "sum":
        stream = sp.Stream(lambda rng: iter(lambda: sampler(rng), None))
        samples = stream if source == "stream" else sp.Distribution(sampler)
    truth = sp.solve(case.problem(risk=risk), estimator="full", tol=1e-3)
    case.z.x.array[:] = 0
    result = sp.solve(case.problem(risk=risk, samples=samples), tol=0.05)
    assert result.converged
    assert distance(result.control, nodal(truth.control)) < 0.05
    assert abs(result.objective - truth.objective) < 2 * result.objective_error + 2e-4


def test_a_batch_too_small_for_the_risk_is_refused():
    with pytest.raises(sp.InputError, match="batch_size of at least 27"):
        sp.solve(Case().problem(risk=RISKS["cvar"]), estimator="sample", batch_size=1)


def test_the_paper_s_estimator_averages_its_iterates():
    case = Case(30, "f")
    result = sp.solve(case.problem(), estimator="sample", tol=0.05)
    assert distance(result.control, case.optimum()[0]) < result.statistical_error < 0.05


@pytest.mark.parallel
@pytest.mark.long
def test_the_result_has_the_state_s_moments_and_each_sample_s_state():
    case = Case()
    before = [
        np.copy(getattr(a, "value", None) or a.x.array) for a in (case.inputs[n] for n in "ag")
    ]
    result = sp.solve(case.problem())
    states, _ = case.states(nodal(result.control))
    mean = case.weights @ states
    assert nodal(result.state) == pytest.approx(mean)
    deviation = np.sqrt(case.weights @ (states - mean) ** 2)
    assert nodal(result.state_deviation) == pytest.approx(deviation)
    assert nodal(result.state_for(3)) == pytest.approx(states[3])
    sample = {slot: column[5] for slot, column in case.random.items()}
    assert nodal(result.state_for(sample)) == pytest.approx(states[5])
    assert np.array_equal(case.inputs["a"].x.array, before[0])
    assert case.inputs["g"].value == before[1]
    with pytest.raises(sp.InputError, match="no term 7"):
        result.state_for(7)


@pytest.mark.parametrize("cubic", [0.0, 20.0])
def test_the_answer_does_not_depend_on_what_is_kept(cubic):
    case = Case(4, cubic=cubic)
    assert_optimal(sp.solve(case.problem(), sample_memory=0), case.optimum())


def test_fields_on_disk(tmp_path):
    case = Case()
    np.save(tmp_path / "a.npy", [a(POINTS) for a in case.columns["a"]])
    case.random[case.inputs["a"]] = sp.DiskArray(tmp_path / "a.npy")
    assert_optimal(sp.solve(case.problem()), case.optimum())


@pytest.mark.parametrize("risk", [None, RISKS["variance"]])
def test_derivatives_pass_their_taylor_tests(risk):
    assert sp.check(Case(3, cubic=20.0).problem(risk=risk)).passed


@pytest.mark.parallel
@pytest.mark.long
def test_a_singular_sample_is_named():
    case = Case()
    case.columns["a"][4] = 0.0
    with pytest.raises(sp.InputError, match=r"Sample 4 fails.*singular"):
        sp.solve(case.problem())
    with pytest.raises(sp.InputError, match="Sample 4 fails"):
        sp.evaluate(case.problem(), 1.0)


def test_a_singular_sample_that_the_run_never_drew_still_fails_it():
    case = Case(600, "a")
    case.columns["a"][77], case.weights[77] = 0.0, 1e-12
    result = sp.solve(case.problem(), tol=0.2)
    assert result.status == "singular_operator"
    assert "Sample 77 fails" in result.message
    assert np.isnan(result.objective)


def test_a_sample_without_a_solution_is_named():
    """-lap w - w^2 = f has none for a large f."""
    case = Case(5, "f")
    case.columns["f"][2] = 1e4
    problem = case.problem()
    v = problem.residual.arguments()[0]
    result = sp.solve(replace(problem, residual=problem.residual - case.w**2 * v * dx))
    assert not result.converged
    assert "Sample 2 fails. Newton's method found no state" in result.message


@pytest.mark.parallel
@pytest.mark.long
def test_evaluate_gives_the_costs_of_any_control():
    case = Case()
    found = sp.evaluate(case.problem(sparsity=1e-3), lambda x: 9 * hill(x))
    costs = case.costs(z := 9 * hill(POINTS))[0] + 1e-3 * LUMPS @ z
    assert found.costs == pytest.approx(costs)
    assert found.mean == pytest.approx(case.weights @ costs)
    tails = [t + case.weights @ np.maximum(costs - t, 0) / 0.3 for t in costs]
    assert found.cvar(0.7) == pytest.approx(min(tails))
    assert found.quantile(0.7) == pytest.approx(costs[np.argmin(tails)])
    assert found.histogram(3)[0].sum() == pytest.approx(1)
    assert nodal(found.state_for(1)) == pytest.approx(case.states(z)[0][1])
    assert not case.z.x.array.any()


def test_evaluate_draws_fresh_samples_and_states_an_interval(tmp_path):
    case, seen = Case(random="h"), []

    def sampler(rng):
        seen.append(rng.normal(1, 0.3))
        return {case.inputs["h"]: seen[-1]}

    problem = case.problem(samples=sp.Distribution(sampler))
    result = sp.solve(problem, tol=0.1)
    trained, seen[:] = set(seen), []
    found = sp.evaluate(problem, result, count=200)
    assert trained.isdisjoint(seen)
    case.columns["h"], case.weights = [0.7, 1.3] * 3 + [1.0], np.r_[np.full(6, 1 / 6), 0]
    low, high = found.interval
    assert low < case.weights @ case.costs(nodal(result.control))[0] < high
    assert high - low == pytest.approx(2 * 1.972 * found.costs.std(ddof=1) / 200**0.5, rel=1e-3)
    sp.plot_costs(tmp_path / "costs.png", {"$x_": found, "none": sp.evaluate(problem, 0, count=9)})
    assert (tmp_path / "costs.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parallel
def test_ranks_over_samples_give_the_same_answer():
    case, groups, risk = Case(comm=MPI.COMM_SELF), MPI.COMM_WORLD.size, RISKS["cvar"]
    problem = case.problem(risk=risk)
    result = sp.solve(problem, sample_groups=groups)
    assert_optimal(result, case.optimum(risk))
    assert result.ranks == groups
    states, _ = case.states(nodal(result.control))
    assert nodal(result.state) == pytest.approx(case.weights @ states)
    found = sp.evaluate(problem, result, sample_groups=groups)
    assert found.cvar(0.7) == pytest.approx(result.objective)
    case.columns["a"][5] = 0.0
    with pytest.raises(sp.InputError, match="Sample 5 fails"):
        sp.solve(case.problem(), sample_groups=groups)
    with pytest.raises(sp.InputError, match="must divide"):
        sp.solve(problem, sample_groups=groups + 1)
    if groups > 1:
        with pytest.raises(sp.InputError, match="need a random PDE"):
            sp.solve(Case(random="h", comm=MPI.COMM_SELF).problem(), sample_groups=groups)
        with pytest.raises(sp.InputError, match="each group builds"):
            sp.solve(Case().problem(), sample_groups=groups)


def test_a_resumed_run_continues_as_if_it_had_not_stopped(tmp_path):
    risk = RISKS["cvar"]
    whole = sp.solve(Case().problem(risk=risk))
    assert not sp.solve(Case().problem(risk=risk), checkpoint=tmp_path, max_iterations=8).converged
    resume = {"checkpoint": tmp_path, "resume": True, "max_iterations": 99, "sample_memory": 0}
    with pytest.raises(sp.InputError, match="level of CVaR"):
        sp.solve(Case().problem(risk=sp.CVaR(0.8)), **resume)
    with pytest.raises(sp.InputError, match="another problem"):
        sp.solve(Case(seed=1).problem(risk=risk), **resume)
    result = sp.solve(problem := Case().problem(risk=risk), **resume)
    assert result.iterations == whole.iterations
    assert distance(result.control, nodal(whole.control)) < 1e-8
    sp.save_result(tmp_path, result)
    loaded = sp.load_result(tmp_path, problem)
    assert nodal(loaded.state_deviation) == pytest.approx(nodal(result.state_deviation))
    assert sp.solve(Case().problem(), start=loaded).converged
