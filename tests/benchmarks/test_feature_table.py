"""Each feature works through each entry point, or is refused there, as docs/robustness.md says."""

import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
from bar import VOLUME, Bar, force
from strip import Strip

import sisqo_pde as sp
from experiments.robustness.combinations import ALLOWED
from experiments.robustness.generator import features
from experiments.robustness.generator.twin import Twin

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[2] / "docs/robustness.md").read_text("utf-8")
SECTION = PAGE.partition("## Features and entry points")[2].partition("\n## ")[0]
HEADER, _, *ROWS = (
    [cell.strip(" `") for cell in row.split("|")]
    for row in re.findall(r"^\|(.*)\|$", SECTION, re.M)
)
TABLE = {
    (row[0], entry): cell for row in ROWS for entry, cell in zip(HEADER[1:], row[1:], strict=True)
}

# The kind of state, and what joins three scalar controls with a prior: before them, and after.
RECIPES = {
    "none of the others": ("scalar", [], []),
    "a mixed state": ("mixed", [], []),
    "a flow": ("flow", [], []),
    "a free constant that a control must balance": ("floating", [], [features.balanced_source]),
    "periodic conditions": ("scalar", [], [features.periodic]),
    "time steps": ("scalar", [features.time_steps], []),
    "two steps back": ("scalar", [features.time_steps, features.multistep], []),
    "a memory budget": ("scalar", [features.time_steps], [features.memory_budget]),
    "samples": ("scalar", [], [features.samples]),
    "a risk": ("scalar", [], [features.samples, features.cvar]),
    "bounds on the control": ("scalar", [], [features.control_bounds]),
    "sparsity": ("scalar", [], [features.sparsity]),
    "active constraints": ("scalar", [], [features.integral_constraints]),
    "active bounds on the state": ("scalar", [], [features.state_bounds]),
}


def twin_with(feature):
    kind, before, after = RECIPES[feature]
    twin, rng = Twin(1, MPI.COMM_WORLD, kind=kind), np.random.default_rng(3)
    for add in (*before, features.scalar_controls):
        add(twin, rng)
    [control] = twin.controls
    control.fixed = bool(twin.timing)
    features.add_prior(twin, 0, 0.1, 0.01)
    for add in after:
        assert add(twin, rng)
    return twin


def check_solve(twin):
    result = sp.solve(twin.problem(), **twin.settings)
    assert result.converged and max(twin.errors(result).values()) < ALLOWED


def check_evaluate(twin):
    program, x = twin.program, twin.program.solve()
    found = sp.evaluate(twin.problem(), twin.controls[0].unit * x[:3])
    wanted = program.costs(x) + program.sparsity @ abs(x)
    assert found.costs / twin.objective_unit == pytest.approx(wanted, rel=1e-7)


def check_reduced_problem(twin):
    J, best, unit = sp.ReducedProblem(twin.problem()), twin.program.solve(), twin.controls[0].unit
    assert J.value(unit * best) / twin.objective_unit == pytest.approx(twin.program.objective(best))
    limits = {"bounds": J.bounds, "constraints": J.constraints}
    found = scipy.optimize.minimize(J.value, J.start, jac=J.gradient, tol=0, **limits)
    # Risk and sparsity have kinks, at which SciPy's methods stop short.
    assert found.fun / twin.objective_unit == pytest.approx(twin.program.objective(best), rel=1e-3)


def check_posterior(twin):
    """Bounds cut the Gaussian off, which rejection sampling does exactly."""
    problem, program, unit = twin.problem(), twin.program, twin.controls[0].unit
    found = sp.posterior(problem, sp.solve(problem, **twin.settings))
    covariance = np.linalg.inv(twin.objective_unit * program.hessians[0])
    wanted, allowed = np.sqrt(covariance.diagonal()), 1e-2
    if program.limits:
        draws = np.random.default_rng(0).multivariate_normal(
            program.unconstrained(), covariance, 2_000_000
        )
        inside = [
            (lower <= draws @ row) & (draws @ row <= upper) for row, lower, upper in program.limits
        ]
        wanted, allowed = draws[np.all(inside, axis=0)].std(axis=0), 0.15
    assert found.std / unit == pytest.approx(wanted, rel=allowed)


CHECKS = {
    "solve": check_solve,
    "evaluate": check_evaluate,
    "ReducedProblem": check_reduced_problem,
    "posterior": check_posterior,
}


def check_shape(entry):
    """At the length L the strip costs L^3 / 3 - 1.44 L + 1, which is least at 1.2."""
    strip = Strip(8)
    problem, best = strip.problem(), 1.2**3 / 3 - 1.44 * 1.2 + 1
    if entry == "solve":
        strip.assert_length(sp.solve(problem), 1.2, within=0.01)
    elif entry == "evaluate":
        assert sp.evaluate(problem, (0.2, 0)).mean == pytest.approx(best, rel=1e-10)
    elif entry == "ReducedProblem":
        J = sp.ReducedProblem(problem)
        found = scipy.optimize.minimize(J.value, J.start, jac=J.gradient, tol=1e-8)
        assert found.fun == pytest.approx(best, rel=1e-7)
    else:
        sp.posterior(problem, sp.solve(problem))


def check_density(entry):
    """With the best density, the bar's compliance is the inverse of its volume."""
    bar = Bar()
    problem = bar.problem()
    if entry == "solve":
        bar.assert_best(sp.solve(problem), force(0.5))
    elif entry == "evaluate":
        found = sp.evaluate(problem, lambda x: VOLUME * force(0.5)(x[0]))
        assert found.mean == pytest.approx(1 / VOLUME, rel=1e-4)
    elif entry == "ReducedProblem":
        J = sp.ReducedProblem(problem)
        limits = {"bounds": J.bounds, "constraints": J.constraints}
        found = scipy.optimize.minimize(J.value, J.start, jac=J.gradient, tol=1e-7, **limits)
        assert found.fun == pytest.approx(1 / VOLUME, rel=1e-3)
    else:
        sp.posterior(problem, sp.solve(problem))


APART = {"a shape": check_shape, "a density": check_density}


def check(feature, entry):
    if feature in APART:
        APART[feature](entry)
    else:
        CHECKS[entry](twin_with(feature))


def test_the_table_is_whole():
    assert set(TABLE) == {(feature, entry) for feature in (*RECIPES, *APART) for entry in CHECKS}


@pytest.mark.parametrize("feature, entry", TABLE)
def test_a_pair_is_right_or_refused(feature, entry):
    verdict, _, cause = TABLE[feature, entry].partition(": ")
    if verdict == "right":
        check(feature, entry)
    else:
        with pytest.raises(sp.InputError, match=cause):
            check(feature, entry)
