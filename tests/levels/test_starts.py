"""Starts from other meshes and times, and nested iteration."""

import json
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from levelled_problems import disk, distance, heated

import sisqo_pde as sp
from sisqo_pde.io.storage.warm_start import adopt
from sisqo_pde.process.parallel import on_root

WORLD = MPI.COMM_WORLD


def start_of(problem, origin):
    return sp.solve(problem, start=origin, max_iterations=0)


@pytest.mark.parallel
def test_a_linear_field_arrives_exactly_and_outside_points_take_the_nearest_value():
    result = sp.solve(heated(disk(6)))
    for field in (result.state, result.control, result.adjoint):
        field.interpolate(lambda x: 1 + 2 * x[0] - x[1])
    start = adopt(heated(disk(13), degree=2), result)
    x = start["adjoint"].function_space.tabulate_dof_coordinates().T
    for name in ("state", "control", "adjoint"):
        errors = abs(start[name].x.array - (1 + 2 * x[0] - x[1]))
        assert errors[np.hypot(*x[:2]) < 0.98].max() < 1e-12
        assert 1e-3 < WORLD.allreduce(errors.max(), op=MPI.MAX) < 0.02 * 5**0.5  # the chords' gap


@pytest.mark.parallel
def test_a_control_at_a_bound_or_at_zero_arrives_exactly_there():
    limits = {"lower": -0.7, "upper": 1.1, "sparsity": 0.03}
    result = sp.solve(heated(12, **limits))
    values = adopt(heated(19, **limits), result)["control"].x.array
    for plateau in (-0.7, 0.0, 1.1):
        near = values[abs(values - plateau) < 1e-9]
        assert WORLD.allreduce(len(near)) > 5 and (near == plateau).all()


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["field", "edge", ("DG", 0), ("RT", 1)], ids=str)
def test_a_folder_from_other_ranks_starts_another_mesh(kind, shared_tmp):
    def save():
        sp.save_result(shared_tmp, sp.solve(heated(disk(12, MPI.COMM_SELF), kind=kind)))

    on_root(WORLD, save)
    cold = sp.solve(heated(disk(17), kind=kind))
    from_folder = start_of(heated(disk(17), kind=kind), shared_tmp)
    from_memory = start_of(heated(disk(17), kind=kind), sp.solve(heated(disk(12), kind=kind)))
    assert distance(from_folder.control, cold.control) < 0.3
    assert from_folder.objective == pytest.approx(from_memory.objective, rel=0.02)
    assert from_folder.objective == pytest.approx(cold.objective, rel=0.1)


@pytest.mark.parallel
def test_a_folder_of_other_cells_degree_and_times(shared_tmp):
    squares = mesh.create_unit_square(WORLD, 5, 5, mesh.CellType.quadrilateral)
    sp.save_result(shared_tmp, sp.solve(heated(squares, steps=6, kind="both", degree=2)))
    cold = sp.solve(heated(10, steps=9, kind="both"))
    start = adopt(heated(10, steps=9, kind="both"), shared_tmp)
    assert distance(start["state.5"], cold.state[5]) < 0.05
    assert distance(start["control.0.4"], cold.control[0][4]) < 0.15
    assert start["control.1"][4] == pytest.approx(cold.control[1][4], rel=0.15)
    warm = sp.solve(heated(10, steps=9, kind="both"), start=shared_tmp)
    assert warm.converged and warm.objective == pytest.approx(cold.objective, rel=1e-8)


@pytest.mark.parallel
def test_the_multipliers_of_state_bounds_move_too():
    coarse, cold = (sp.solve(heated(cells, state_upper=1.2)) for cells in (12, 16))
    moved = adopt(heated(16, state_upper=1.2), coarse)["state_multiplier"]
    totals = [f.x.petsc_vec.sum() for f in (moved, cold.state_multiplier)]
    assert totals[0] == pytest.approx(totals[1], rel=0.4)
    warm = sp.solve(heated(16, state_upper=1.2), start=coarse)
    assert warm.converged and distance(warm.control, cold.control) < 1e-4


def test_starts_that_do_not_fit_are_named():
    result, wide = sp.solve(heated(4)), mesh.create_rectangle(WORLD, [[0, 0], [2, 1]], [6, 3])
    for message, problem in {
        r"another domain.*spans \[0, 1\] x \[0, 1\]": heated(wide),
        "a PDE with time steps": heated(5, steps=2),
        r"1 control\(s\), and the problem 2": heated(5, kind="both"),
        r"the shape \(\), and \(2,\)": heated(5, kind=("RT", 1)),
    }.items():
        with pytest.raises(sp.InputError, match=message):
            sp.solve(problem, start=result)


@pytest.mark.parallel
def test_nested_iteration_saves_steps_and_keeps_the_answer():
    def coefficient(cells):
        return sp.load_problem("coefficient", cells=cells)

    cold = sp.solve(coefficient(24))
    nested = sp.solve(coefficient(24), coarse=[coefficient(7), coefficient(16)])
    assert nested.converged and distance(nested.control, cold.control) < 1e-5
    assert nested.iterations < cold.iterations and nested.levels == []


def test_coarse_problems_that_do_not_match_are_named():
    wide = mesh.create_rectangle(WORLD, [[0, 0], [2, 1]], [4, 2])
    random = heated(4, terms=3)
    for message, coarse, problem in [
        (r"have 25, 9 unknowns.*has 81", [heated(4), heated(2)], heated(8)),
        ("all be coarser", [heated(8)], heated(8)),
        (r"controls: it has \[a Function, a Constant", [heated(4, kind="both")], heated(8)),
        ("control's domain: it has one of dimension 1", [heated(4, kind="edge")], heated(8)),
        (r"coarse\[1\].*domain.*\[0, 2\]", [heated(2), heated(wide)], heated(8)),
        ("time: it has steps from 0 to 1", [heated(4, steps=2)], heated(8)),
        ("a FiniteSum of 3 terms, and the problem a Distribution", [random], heated(8, terms=0)),
        ("risk", [replace(random, risk=sp.CVaR(0.5))], heated(8, terms=3)),
        ("list of ControlProblems", [4], heated(8)),
    ]:
        with pytest.raises(sp.InputError, match=message):
            sp.solve(problem, coarse=coarse)
    other = heated(4, kind="both")
    samples = sp.FiniteSum({other.control[1]: np.ones((3, 2))})
    with pytest.raises(sp.InputError, match=r"random inputs: it has a Constant.*a Function"):
        coarse = replace(other, control=other.control[0], samples=samples)
        sp.solve(heated(8, terms=3), coarse=[coarse])


@pytest.mark.slow
def test_the_command_takes_levels_and_other_meshes(run_cli, tmp_path):
    first = run_cli("solve", "coefficient", "-p", "cells=20", "--levels", 3, "--out", tmp_path)
    assert first.returncode == 0 and first.stdout.count("Coarse start") == 2
    second = run_cli(
        "solve", "coefficient", "-p", "cells=27", "--start", tmp_path, "--json", ranks=2
    )
    cold, warm = sp.solve(sp.load_problem("coefficient", cells=27)), json.loads(second.stdout)
    assert warm["iterations"] < cold.iterations
    assert warm["objective"] == pytest.approx(cold.objective, rel=1e-6)
    for problem, message in (("room", "parameter `cells`"), ("coefficient", "from 1 to 5")):
        refused = run_cli("solve", problem, "--levels", 9)
        assert refused.returncode == 2 and message in refused.stderr
