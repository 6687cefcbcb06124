"""Distributed control of the heat equation by backward Euler, and three ways to solve it.

Minimize the integral over [0, 1] of |w - target|^2 / 2 + REGULARIZATION |z|^2 / 2, subject to
w_t - lap w = z on the unit square, with w = 0 at the start and on the boundary. A control has a row
for each step, and a column for each inner node: the optimal one is zero on the boundary.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from scipy import sparse

import sisqo_pde as sp
from experiments.benchmark.discrete import Discretization
from experiments.benchmark.handwritten import INVERSES, inverse, to_petsc

REGULARIZATION = 1e-4

type Watch = Callable[[np.ndarray], bool]  # sees each iterate, and returns True to stop


def target(x: np.ndarray, t: float) -> np.ndarray:
    return np.sin(4 * x[0] + 2 * np.pi * t) + np.cos(3 * x[1])


def problem(mesh: Mesh, steps: int) -> sp.ControlProblem:
    space = fem.functionspace(mesh, ("Lagrange", 1))
    w, before, z, wanted = (fem.Function(space) for _ in range(4))
    v, dt, dx = ufl.TestFunction(space), fem.Constant(mesh, 0.0), ufl.dx
    edge = fem.locate_dofs_geometrical(space, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=((w - before) / dt - z) * v * dx + ufl.inner(ufl.grad(w), ufl.grad(v)) * dx,
        bcs=[fem.dirichletbc(0.0, edge, space)],
        objective=0.5 * (w - wanted) ** 2 * dx + 0.5 * REGULARIZATION * z**2 * dx,
        time=sp.Time(np.linspace(0, 1, steps + 1), previous=before, dt=dt, data={wanted: target}),
    )


def ours(mesh: Mesh, steps: int, **options: Any) -> sp.Result:
    return sp.solve(problem(mesh, steps), exact_objective=False, **options)


def reduced_cg(mesh: Mesh, steps: int, watch: Watch, factor: str, tight: float = 1e-10) -> int:
    """CG on the control in the inner product of the mass matrix, with one Cholesky factor."""
    nodes, dt = Discretization("distributed", mesh), 1 / steps
    free, whole = nodes.free, nodes.mass()
    mass = whole[free][:, free]
    operator = sparse.csr_matrix(mass / dt + nodes.stiffness()[free][:, free])
    with inverse(operator, INVERSES[factor]) as solve:
        residual, state = np.empty((steps, len(free))), np.zeros(len(free))
        for k in reversed(range(steps)):
            load = (whole @ target(nodes.points.T, (k + 1) * dt))[free]
            residual[k] = state = solve(load + mass @ state / dt)
        control, direction, image = np.zeros_like(residual), residual.copy(), residual.copy()
        weighed = np.array([mass @ row for row in residual])  # the mass times the residual
        force, square = weighed.copy(), np.vdot(residual, weighed)  # and times the direction
        limit, count = tight**2 * square, 0
        while square > limit:
            count, state = count + 1, np.zeros(len(free))
            for k in range(steps):
                image[k] = state = mass @ solve(force[k] + state / dt)
            state = np.zeros(len(free))
            for k in reversed(range(steps)):
                state = solve(image[k] + mass @ state / dt)
                image[k] = state + REGULARIZATION * direction[k]
            length = square / np.vdot(image, force)
            for k in range(steps):  # row by row, within the cache
                control[k] += length * direction[k]
                residual[k] -= length * image[k]
                weighed[k] = mass @ residual[k]
            if watch(control):
                break
            last, square = square, np.vdot(residual, weighed)
            for old, new in ((direction, residual), (force, weighed)):
                old *= square / last
                old += new
    return count


def dolfinx_adjoint(mesh: Mesh, steps: int, watch: Watch, factor: str) -> int:
    """Tuned as in `adjoint.py`. The count is of evaluations, each a march there and back."""
    from experiments.benchmark.adjoint import minimize

    nodes = Discretization("distributed", mesh)
    functional, controls = _record(nodes, steps, factor)
    free, count = nodes.free, 0

    def slope_at(values: np.ndarray) -> np.ndarray:
        nonlocal count
        if count:  # the tape holds the start already
            for control, row in zip(controls, values.reshape(steps, -1), strict=True):
                control.x.array[free] = row
            functional(controls)
        count += 1
        return np.concatenate([d.x.array[free] for d in functional.derivative()])

    # The first Hessian is the regularization. Its inverse is one factor, applied to each step.
    block = REGULARIZATION / steps * nodes.mass()[free][:, free]
    first = to_petsc(sparse.block_diag([block] * steps, format="csr"))
    with inverse(block, INVERSES[factor]) as solve:
        minimize(slope_at, lambda z: watch(z.reshape(steps, -1)), first, _EachStep(solve, steps))
    return count


class _EachStep:
    def __init__(self, solve: Callable[[np.ndarray], np.ndarray], steps: int) -> None:
        self._solve, self._steps = solve, steps

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = np.concatenate(list(map(self._solve, x.array_r.reshape(self._steps, -1))))


def _record(nodes: Discretization, steps: int, factor: str) -> tuple[Any, list[fem.Function]]:
    import dolfinx_adjoint as taped
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    space, trial, test, dx = nodes.space, nodes.trial, nodes.test, ufl.dx
    state, before, source = (taped.Function(space) for _ in range(3))
    controls, dt = [taped.Function(space) for _ in range(steps)], 1 / steps
    rate = fem.Constant(space.mesh, 1 / dt)
    walls = np.flatnonzero(nodes.on_boundary).astype(np.int32)
    options = INVERSES[factor] | {"ksp_reuse_preconditioner": "true"}  # one factor for all steps
    equation = taped.LinearProblem(
        (rate * trial * test + ufl.inner(ufl.grad(trial), ufl.grad(test))) * dx,
        (rate * before + source) * test * dx,
        u=state,
        bcs=[fem.dirichletbc(0.0, walls, space)],
        petsc_options=options,
        adjoint_petsc_options=options,
    )
    objective, half = 0.0, fem.Constant(space.mesh, dt / 2)
    for k, control in enumerate(controls):
        wanted = taped.Function(space)
        wanted.x.array[:] = target(nodes.points.T, (k + 1) * dt)
        taped.assign(control, source)
        equation.solve()
        taped.assign(state, before)
        squares = (state - wanted) ** 2 + REGULARIZATION * control**2
        objective += taped.assemble_scalar(half * squares * dx)
    functional = pyadjoint.ReducedFunctional(objective, list(map(pyadjoint.Control, controls)))
    functional.equation = equation  # the tape must not outlive its solvers
    return functional, [taped.Function(space) for _ in range(steps)]
