"""Checkpoints and saved results, from Python."""

import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import sisqo_pde as sp
from sisqo_pde.io.problem_files import load_module

WORLD = MPI.COMM_WORLD
# Never write it anew: it stands for the checkpoints that users already have. It is iteration 1 of
#   mpirun -n 2 sisqo-pde solve boundary -p cells=4 -p noise=0.5 --seed 1 --max-iterations 1
FORMAT_1 = Path(__file__).parents[1] / "data" / "format-1"


def distributed(cells=6, comm=WORLD, **parameters):
    return load_module("distributed").on_mesh(sp.unit_mesh(cells, 2, comm), **parameters)


def scalar_control():
    base = distributed()
    w, domain = base.state, base.state.function_space.mesh
    v, x = ufl.TestFunction(w.function_space), ufl.SpatialCoordinate(domain)
    z = fem.Constant(domain, np.zeros(2))
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=(ufl.dot(ufl.grad(w), ufl.grad(v)) - ufl.dot(z, x) * v) * ufl.dx,
        objective=((w - 1) ** 2 + 1e-4 * ufl.dot(z, z)) * ufl.dx,
        bcs=base.bcs,
    )


def values(field):
    return field.x.array if isinstance(field, fem.Function) else field


def on_root(action):
    WORLD.barrier()
    if WORLD.rank == 0:
        action()
    WORLD.barrier()


def stop_at(number):
    def callback(row):
        if row.number == number and WORLD.rank == WORLD.size - 1:
            os.kill(os.getpid(), signal.SIGTERM)

    return callback


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: distributed(noise=1.0), {"estimator": "svrg"}),
        (lambda: distributed(noise=1.0), {"estimator": "adaptive", "max_iterations": 6}),
        (lambda: distributed(upper=40.0), {"estimator": "full"}),
        (lambda: distributed(3), {"preset": "paper", "max_iterations": 3}),
        (lambda: sp.load_problem("boundary", cells=4), {}),
        (scalar_control, {}),
    ],
)
@pytest.mark.long
def test_sigterm_on_one_rank_then_resume(build, options, shared_tmp):
    whole, handler = sp.solve(build(), **options), signal.getsignal(signal.SIGINT)
    stopped = sp.solve(build(), checkpoint=shared_tmp, callback=stop_at(0), **options)
    assert (stopped.status, stopped.iterations) == ("interrupted", 0)
    assert signal.getsignal(signal.SIGINT) is handler
    sp.solve(build(), checkpoint=shared_tmp, resume=True, callback=stop_at(1))
    seen = []
    resumed = sp.solve(build(), checkpoint=shared_tmp, resume=True, callback=seen.append)
    assert seen[0].number == 1
    for name in ("status", "iterations", "term_gradients", "options"):
        assert getattr(resumed, name) == getattr(whole, name)
    assert values(resumed.control) == pytest.approx(values(whole.control), abs=1e-4)


def test_a_program_resumes_and_starts_from_a_result(tmp_path):
    program = sp.NonlinearProgram(
        start=[3.0, 1.0],
        objective=lambda x: (x + 3) @ (x + 3),
        gradient=lambda x: 2 * (x + 3),
        constraints=lambda x: [x @ x - 2],
        jacobian=lambda x: [2 * x],
        hessian=lambda x, y: 2 * (1 + y[0]) * np.eye(2),
    )
    assert not sp.solve(program, checkpoint=tmp_path, max_iterations=2).converged
    result = sp.solve(program, checkpoint=tmp_path, resume=True, max_iterations=200)
    assert result.control == pytest.approx([-1, -1], rel=1e-5)
    assert result.iterations == sp.solve(program).iterations
    assert sp.solve(program, start=result).iterations < result.iterations / 2


@pytest.mark.parallel
def test_a_checkpoint_of_format_1_continues(shared_tmp):
    on_root(lambda: shutil.copytree(FORMAT_1, shared_tmp / "run"))
    seen = []
    result = sp.solve(
        sp.load_problem("boundary", cells=4, noise=0.5),
        checkpoint=shared_tmp / "run",
        resume=True,
        max_iterations=50,
        callback=seen.append,
    )
    fresh = sp.solve(sp.load_problem("boundary", cells=4, noise=0.5))
    assert (result.converged, seen[0].number, result.options.seed) == (True, 1, 1)
    assert values(result.control) == pytest.approx(values(fresh.control), abs=1e-4)


def mixed_poisson(comm):
    domain = sp.unit_mesh(4, 2, comm)
    elements = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(elements)))
    z = fem.Function(fem.functionspace(domain, elements[1]))
    (flux, u), (t, v) = ufl.split(w), ufl.TestFunctions(w.function_space)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=(ufl.dot(flux, t) + u * ufl.div(t) + (ufl.div(flux) + z) * v) * ufl.dx,
        objective=((u - 1) ** 2 + 1e-3 * z**2) * ufl.dx,
    )


@pytest.mark.parallel
def test_a_flux_whose_signs_depend_on_the_partition_resumes(shared_tmp):
    on_root(lambda: sp.solve(mixed_poisson(MPI.COMM_SELF), checkpoint=shared_tmp, max_iterations=1))
    resumed = sp.solve(mixed_poisson(WORLD), checkpoint=shared_tmp, resume=True, max_iterations=50)
    whole = sp.solve(mixed_poisson(WORLD))
    assert resumed.iterations == whole.iterations
    assert values(resumed.state) == pytest.approx(values(whole.state), abs=1e-5)


def with_other_walls():
    base = distributed()
    walls = base.bcs[0].dof_indices()[0]
    return replace(base, bcs=[fem.dirichletbc(0.1, walls, base.state.function_space)])


@pytest.mark.parametrize(
    ("build", "settings", "named"),
    [
        (lambda: distributed(7), {}, "another problem or mesh.*72 cells.*98 cells"),
        (lambda: sp.load_problem("boundary", cells=6), {}, "another problem or mesh"),
        (lambda: distributed(regularization=1.01e-5), {}, "another problem.*objective"),
        (lambda: distributed(noise=0.1), {}, "another problem.*objective"),
        (lambda: distributed(lower=0.0), {}, "another problem.*bounds"),
        (with_other_walls, {}, "another problem.*constraints"),
        (distributed, {"seed": 1}, "seed=0, not 1"),
        (distributed, {"resume": False}, "earlier run"),
    ],
)
def test_another_problem_is_refused(build, settings, named, shared_tmp):
    sp.solve(distributed(), checkpoint=shared_tmp, max_iterations=1)
    with pytest.raises(sp.InputError, match=named):
        sp.solve(build(), checkpoint=shared_tmp, **{"resume": True} | settings)
    assert [path.name for path in shared_tmp.glob("checkpoint-*")] == ["checkpoint-000001"]


@pytest.mark.parallel
@pytest.mark.long
def test_a_truncated_checkpoint_gives_way_to_the_one_before(shared_tmp, capsys):
    def truncate(folder):
        part = next(folder.glob("part-*"))
        part.write_bytes(part.read_bytes()[:1000])

    options = {"estimator": "sample", "max_iterations": 4}
    whole = sp.solve(distributed(), checkpoint=shared_tmp, checkpoint_every=0, **options)
    _, newest = sorted(shared_tmp.glob("checkpoint-*"))
    on_root(lambda: truncate(newest))
    seen = []
    resumed = sp.solve(distributed(), checkpoint=shared_tmp, resume=True, callback=seen.append)
    assert [row.number for row in seen] == [3, 4]
    assert values(resumed.control) == pytest.approx(values(whole.control), abs=1e-4)
    assert ("cut short" in capsys.readouterr().err) == (WORLD.rank == 0)
    on_root(lambda: [truncate(folder) for folder in shared_tmp.glob("checkpoint-*")])
    with pytest.raises(sp.InputError, match=r"No checkpoint can be read.*cut short"):
        sp.solve(distributed(), checkpoint=shared_tmp, resume=True)


@pytest.mark.parallel
def test_two_runs_cannot_share_a_folder(shared_tmp):
    def second_run(row):
        sp.solve(distributed(), checkpoint=shared_tmp, resume=True)

    with pytest.raises(sp.InputError, match="Another run"):
        sp.solve(distributed(), checkpoint=shared_tmp, callback=second_run)


@pytest.mark.parallel
def test_a_result_from_one_rank_loads_on_all_and_starts_a_solve(shared_tmp):
    def alone():
        sp.save_result(shared_tmp, sp.solve(distributed(comm=MPI.COMM_SELF, upper=40.0), tol=1e-9))

    on_root(alone)
    fresh = sp.solve(distributed(upper=40.0), tol=1e-9)
    loaded = sp.load_result(shared_tmp, distributed(upper=40.0))
    assert (loaded.ranks, loaded.converged, loaded.history[0].number) == (1, True, 0)
    for name in ("state", "control", "adjoint", "bound_multiplier"):
        expected = values(getattr(fresh, name))
        scale = WORLD.allreduce(np.abs(expected).max(), op=MPI.MAX)
        assert values(getattr(loaded, name)) == pytest.approx(expected, abs=1e-6 * scale)
    for start in (shared_tmp, loaded):
        warm = sp.solve(distributed(upper=40.0), start=start)
        assert warm.converged
        assert warm.krylov_iterations < fresh.krylov_iterations / 4
    with pytest.raises(sp.InputError, match="another problem or mesh"):
        sp.load_result(shared_tmp, distributed(7))
    with pytest.raises(sp.InputError, match="holds a result already"):
        sp.save_result(shared_tmp, fresh)
    with pytest.raises(sp.InputError, match=r"load_result\(folder, problem\)"):
        sp.load_result(shared_tmp)


def test_a_change_of_numpys_stream_is_named(shared_tmp, monkeypatch):
    def build():
        base = distributed(3)
        [target] = base.samples.columns
        return replace(base, samples=sp.Distribution(lambda rng: {target: rng.normal()}))

    sp.solve(build(), checkpoint=shared_tmp, max_iterations=1)
    monkeypatch.setattr(np.random, "default_rng", lambda s: np.random.Generator(np.random.SFC64(s)))
    with pytest.raises(sp.InputError, match=f"stream has changed.*NumPy {np.__version__}"):
        sp.solve(build(), checkpoint=shared_tmp, resume=True)
