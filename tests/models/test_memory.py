"""Problems in time on the controls alone, and under a memory budget."""

import math
import re
import resource
import signal
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from heat import Heat
from tuned import solve_tuned

import sisqo_pde as sp
from sisqo_pde.linalg import reversal
from sisqo_pde.process import scratch
from sisqo_pde.statement.time import StoredSeries

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("steps, depth, snapshots", [(1, 1, 1), (30, 1, 3), (57, 2, 5), (9, 3, 20)])
def test_snapshots_give_each_step_at_the_binomial_cost(steps, depth, snapshots):
    calls = []

    def advance(k, before):
        calls.append(k)
        return k + 2 * sum(before)

    kept = list(reversal.backward(advance, steps, depth, 0))
    calls.clear()
    assert list(reversal.backward(advance, steps, depth, snapshots)) == kept
    assert len(calls) == pytest.approx(steps * (1 + reversal.extra_marches(steps, snapshots)))


def curves(steps=40, cubic=True, cells=12):
    heat = Heat(np.linspace(0, 1, steps + 1), cells)
    power, x = fem.Constant(heat.mesh, np.zeros(2)), ufl.SpatialCoordinate(heat.mesh)
    source = power[0] * x[0] + power[1] * x[1] ** 2 - (heat.w**3 if cubic else 0)
    objective = heat.misfit + heat.cost * ufl.inner(power, power) * ufl.dx
    return heat.problem(control=power, residual=heat.residual(source), objective=objective)


def least_budget(problem):
    with pytest.raises(sp.InputError, match="too small") as refusal:
        sp.solve(problem, memory=0.001)
    return float(re.search(r"take ([\d.]+) MB", str(refusal.value))[1])


def assert_alike(found, wanted, tol=1e-5):
    assert found.converged and wanted.converged
    assert found.objective == pytest.approx(wanted.objective, rel=1e-8)
    np.testing.assert_allclose(found.control, wanted.control, atol=tol * wanted.control_norm)
    for name in ("state", "adjoint"):
        a, b = (np.array([f.x.array for f in getattr(r, name)]) for r in (found, wanted))
        np.testing.assert_allclose(a, b, atol=tol * abs(b).max())


def test_the_controls_alone_match_a_program_over_all_steps():
    heat = Heat()
    result = solve_tuned(heat.problem(), {"controls_alone": 0}, tol=1e-8)
    assert "controls alone" in str(result.plan)
    heat.program(-math.inf, math.inf)
    heat.matches(result, heat.goal(heat.march(heat.z_)))


@pytest.mark.parametrize("cubic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_least_budget_gives_the_same_result_which_saves_and_loads(cubic, shared_tmp):
    problem = curves(24, cubic)
    result = sp.solve(problem, memory=least_budget(problem))
    assert "snapshots" in str(result.plan) and isinstance(result.state, StoredSeries)
    whole = sp.solve(curves(24, cubic), step_solver="projected")
    assert_alike(result, whole)
    sp.save_result(shared_tmp, result)
    loaded = sp.load_result(shared_tmp, problem)
    assert isinstance(loaded.state, StoredSeries)
    assert_alike(loaded, whole)
    assert sp.solve(problem, start=loaded, memory=100).iterations <= 2


@pytest.mark.slow
@pytest.mark.parametrize("first, second", [("least", "least"), ("least", 500), (None, 500)])
def test_a_run_resumes_under_another_budget(first, second, shared_tmp):
    least = least_budget(curves(12))
    first, second = (least if memory == "least" else memory for memory in (first, second))
    sp.solve(curves(12), checkpoint=shared_tmp, max_iterations=2, memory=first)
    again = {"checkpoint": shared_tmp, "resume": True, "max_iterations": 50, "memory": second}
    assert_alike(sp.solve(curves(12), **again), sp.solve(curves(12)))


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_answer(run_python, tmp_path):
    least = least_budget(curves(12))
    script = f"""
import os, signal, sisqo_pde as sp
from test_memory import curves
def kill(row):
    if row.number == 2:
        os.kill(os.getpid(), signal.SIGKILL)
sp.solve(curves(12), memory={least}, callback=kill, checkpoint={str(tmp_path)!r},
         checkpoint_every=0)
"""
    if curves(1).comm.size > 1:
        pytest.skip("the child is serial")
    folder = Path(__file__).parent
    paths = {"PYTHONPATH": f"{folder}:{folder.parent}"}
    assert run_python("-c", script, env=paths).returncode == -signal.SIGKILL
    rows = []
    resumed = sp.solve(curves(12), checkpoint=tmp_path, resume=True, callback=rows.append)
    assert rows[0].number == 1 and "snapshots" in str(resumed.plan)
    assert_alike(resumed, sp.solve(curves(12)))


@pytest.mark.slow
def test_a_full_disk_is_named_before_the_solve_and_loses_no_checkpoint(shared_tmp):
    least = least_budget(curves(12))
    settings = {"checkpoint": shared_tmp, "memory": least, "resume": True}
    sp.solve(curves(12), max_iterations=1, **settings)
    problem, limits = curves(12), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000 // problem.comm.size, limits[1]))
    try:
        with pytest.raises(sp.InputError, match=f"{scratch.tempfile.gettempdir()}.*TMPDIR"):
            sp.solve(problem, **settings)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    rows = []
    assert sp.solve(problem, max_iterations=50, callback=rows.append, **settings).converged
    assert rows[0].number == 1
