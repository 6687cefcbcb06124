"""Bounds on the state, each problem beside its rival. Times are CPU seconds."""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import casadi
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

import sisqo_pde as sp
from experiments.benchmark.discrete import Discretization, LinearSystem
from experiments.benchmark.ipopt import OPTIONS
from experiments.benchmark.mould import impulse_qp
from sisqo_pde.steps.state_bounds import interior

CAP = 0.5


def _timed[T](work: Callable[..., T], *arguments: Any, **options: Any) -> tuple[T, float]:
    began = time.process_time()
    return work(*arguments, **options), time.process_time() - began


def _row(name: str, seconds: float, *remarks: str) -> None:
    print(f"| {name} | {seconds:.2f} | {', '.join(remarks)} |", flush=True)


def _ours(name: str, problem: sp.ControlProblem, **options: Any) -> sp.Result:
    with patch.object(interior, "NewtonSystem", side_effect=interior.NewtonSystem) as systems:
        result, seconds = _timed(sp.solve, problem, **options)
        steps = [f"{systems.call_count} Newton steps"] * bool(systems.call_count)
        systems.reset_mock()
    counts = f"{result.iterations} iterations", f"{result.krylov_iterations} Krylov", *steps
    _row(name, seconds, result.status, f"objective {result.objective:.7g}", *counts)
    return result


def ipopt(cells: int) -> tuple[np.ndarray, int, float]:
    """The control on the inner nodes, the iterations, and the seconds without the set-up."""
    system = LinearSystem("distributed", sp.unit_mesh(cells))
    size, root = len(system.load), np.sqrt(system.regularization)
    mass = system.mass / system.mass.diagonal().max()
    load = system.load / system.mass.diagonal().max()
    stiffness = root * system.operator / system.mass.diagonal().max()
    hessian = casadi.DM(sparse.csc_matrix(sparse.block_diag([mass, mass])))
    jacobian = casadi.DM(sparse.csc_matrix(sparse.hstack([stiffness, -mass])))
    x, y = casadi.MX.sym("x", 2 * size), casadi.MX.sym("y", size)
    weight, none = casadi.MX.sym("s"), casadi.MX.sym("p", 0)
    objective = casadi.dot(x, hessian @ x) / 2 - casadi.dot(load, x[:size])
    constant = {"hessian_constant": "yes", "jac_c_constant": "yes", "mehrotra_algorithm": "yes"}
    options = {
        "ipopt": OPTIONS | constant | {"tol": 1e-7, "max_iter": 200},
        "print_time": False,
        "jac_g": casadi.Function("jacobian", [x, none], [jacobian @ x, jacobian]),
        "hess_lag": casadi.Function("h", [x, none, weight, y], [weight * casadi.triu(hessian)]),
    }
    solver = casadi.nlpsol("s", "ipopt", {"x": x, "f": objective, "g": jacobian @ x}, options)
    upper = np.r_[np.full(size, CAP), np.full(size, np.inf)]
    found, seconds = _timed(solver, x0=0, ubx=upper, lbg=0, ubg=0)
    return found["x"].full().ravel()[size:] / root, solver.stats()["iter_count"], seconds


def _capped(name: str, **size: int) -> sp.Result:
    _ours(f"{name}, no bound", sp.load_problem("distributed", **size))
    capped = replace(sp.load_problem("distributed", **size), state_upper=CAP)
    return _ours(f"{name}, bounded", capped)


def square(cells: int) -> None:
    result = _capped(f"{cells}²", cells=cells)
    control, iterations, seconds = ipopt(cells)
    ours = result.control.x.array[Discretization("distributed", sp.unit_mesh(cells)).free]
    apart = np.linalg.norm(ours - control) / np.linalg.norm(control)
    _row(f"{cells}², Ipopt", seconds, f"{iterations} iterations", f"control {apart:.0e} from ours")


def cube(cells: int) -> None:
    _capped(f"{cells}³", cells=cells, dim=3)


def capped_heat(cells: int, steps: int) -> sp.ControlProblem:
    space = fem.functionspace(sp.unit_mesh(cells), ("Lagrange", 1))
    w, before, z, target = (fem.Function(space) for _ in range(4))
    target.interpolate(lambda x: np.sin(4 * x[0]) + np.cos(3 * x[1]))
    edge = fem.locate_dofs_geometrical(space, lambda x: (abs(x[:2] - 0.5) > 0.5 - 1e-9).any(axis=0))
    v, dt = ufl.TestFunction(space), fem.Constant(space.mesh, 0.0)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=(((w - before) / dt - z) * v + ufl.dot(ufl.grad(w), ufl.grad(v))) * ufl.dx,
        bcs=[fem.dirichletbc(0.0, edge, space)],
        objective=((w - target) ** 2 + 1e-4 * z**2) / 2 * ufl.dx,
        state_upper=CAP,
        time=sp.Time(np.linspace(0, 1, steps + 1), previous=before, dt=dt),
    )


def heat(cells: int) -> None:
    for side in cells // 2, cells:
        _ours(f"heat, {side}² with 50 steps", capped_heat(side, 50))


def mould(cells: int) -> None:
    ours = np.array(_ours("mould", sp.load_problem("mould", cells=cells)).control)
    powers, seconds = _timed(impulse_qp, sp.load_problem("mould", cells=cells))
    apart = np.linalg.norm(ours - powers) / np.linalg.norm(powers)
    _row("mould, by hand", seconds, f"control {apart:.0e} from ours")


RACES = {square: 256, cube: 40, heat: 64, mould: 28}


def main(arguments: list[str] | None = None) -> int:
    races = {race.__name__: race for race in RACES}
    parser = argparse.ArgumentParser(prog="scripts/benchmark limits", description=__doc__)
    parser.add_argument(
        "races", nargs="*", metavar="RACE", help=f"{', '.join(races)}; default: all"
    )
    parser.add_argument("--cells", type=int, help="along a side")
    given = parser.parse_args(arguments)
    if unknown := set(given.races) - set(races):
        parser.error(f"no race {min(unknown)!r}; there are {', '.join(races)}")
    print("| run | CPU seconds | |\n|---|---|---|")
    for race in map(races.__getitem__, given.races or races):
        with patch("builtins.print"):
            race(10)  # compiles the forms
        race(given.cells or RACES[race])
    return 0
