"""A solve leaves no PETSc object, communicator or memory behind."""

import gc
import json
import weakref
from pathlib import Path

import pytest

import sisqo_pde as sp
from experiments.robustness.small_gallery import FILES, small_problem
from sisqo_pde.state_solvers.base import StateSolver

METER = Path(__file__).with_name("leak_meter.py")
BYTES_PER_SOLVE = 5000


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "rounds"), [(1, 10), (2, 4)])
def test_solves_leak_nothing(run_python, tmp_path, ranks, rounds):
    done = run_python(METER, rounds, tmp_path / "log", ranks=ranks, env={"PYTHONMALLOC": "malloc"})
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["planted"] == {
        "objects": 1,
        "communicators": 1,
        "bytes": pytest.approx(10**6, rel=0.05),
    }
    assert found["solves"]["objects"] == found["solves"]["communicators"] == 0, found
    assert found["solves"]["bytes"] < BYTES_PER_SOLVE * found["count"], found


@pytest.mark.parametrize(
    "name",
    [n if n == "boundary" else pytest.param(n, marks=pytest.mark.slow) for n in sorted(FILES)],
)
def test_a_solve_frees_its_factors_without_the_collector(monkeypatch, name):
    """The collector counts objects, not bytes, so it may leave a large factor for a long time."""
    problem, made, create = small_problem(name), [], StateSolver.__init__

    def watched(solver, *arguments, **keywords):
        made.append(weakref.ref(solver))
        create(solver, *arguments, **keywords)

    monkeypatch.setattr(StateSolver, "__init__", watched)
    monkeypatch.setattr(gc, "collect", lambda: 0)
    gc.disable()
    try:
        sp.solve(problem, max_iterations=2)
        del problem  # a prior or a random field keeps its factor
        assert not [solver for reference in made if (solver := reference())]
    finally:
        gc.enable()
    assert made
