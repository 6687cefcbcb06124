"""The built-in `mould` by hand: impulse responses, and a dense QP that gains the hottest nodes."""

import numpy as np
import piqp
import ufl
from scipy.sparse.linalg import splu

import sisqo_pde as sp
from experiments.benchmark.discrete import assemble
from problems import mould


def impulse_qp(
    problem: sp.ControlProblem, ceiling: float = 450.0, regularization: float = 1e-6
) -> np.ndarray:
    """The powers of each step. Of `problem` it takes the space, the top face and the times."""
    assert problem.time
    space, steps = problem.state.function_space, len(problem.time.times) - 1
    w, v, dt = ufl.TrialFunction(space), ufl.TestFunction(space), mould.DURATION / steps
    face = ufl.Measure("ds", subdomain_data=problem.objective.integrals()[0].subdomain_data())(1)
    mass, top = assemble(w * v * ufl.dx), assemble(w * v * face)
    losses = mould.CONDUCTIVITY * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx
    losses += mould.LOSS * w * v * ufl.ds
    operator = (mould.CAPACITY / dt * mass + assemble(losses)).tocsc()
    factor = splu(operator, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    load = mass @ mould.heat_per_watt(space.tabulate_dof_coordinates().T).T
    responses = np.empty((steps, *load.shape))
    for k in range(steps):
        responses[k] = factor.solve(load)
        load = mould.CAPACITY / dt * (mass @ responses[k])

    def rows(step: int, nodes: np.ndarray) -> np.ndarray:
        past = responses[step::-1, nodes].transpose(1, 0, 2).reshape(len(nodes), -1)
        return np.pad(past, ((0, 0), (0, count - past.shape[1])))

    count, watched = responses[:, 0].size, np.flatnonzero(top.diagonal())
    top = top[watched][:, watched] / mould.SIDE**2
    hessian, gradient = regularization * np.eye(count), np.zeros(count)
    for k in range(steps):
        weighed = top @ (seen := rows(k, watched))
        hessian += seen.T @ weighed
        gradient += (mould.ROOM - mould.CURING) * weighed.sum(axis=0)
    taken, room, unit = np.zeros((1, count)), ceiling - mould.ROOM, mould.MAX_POWER
    flat = responses.transpose(0, 2, 1).reshape(count, -1)
    while True:
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = 1e-10
        sides = None, np.full(len(taken), room), np.zeros(count), np.ones(count)
        solver.setup(
            np.asfortranarray(unit * hessian), gradient, None, None,
            np.asfortranarray(unit * taken), *sides,
        )  # fmt: skip
        solver.solve()
        powers = unit * solver.result.x.reshape(steps, -1)
        lagged = [np.pad(powers[k::-1], ((0, steps - k - 1), (0, 0))).ravel() for k in range(steps)]
        rise = np.array(lagged) @ flat
        if not len(hot := np.flatnonzero(rise.max(axis=1) > room + 1e-6 * ceiling)):
            return powers
        taken = np.vstack([taken, *(rows(int(k), rise[k].argmax(keepdims=True)) for k in hot)])
