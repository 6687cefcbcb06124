"""The dense QP under bounds on the state, where its Hessian is singular or nearly so."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from tuned import solve_tuned
from ufl import dx, grad, inner

import sisqo_pde as sp


class Membrane:
    def __init__(self):
        self.mesh = sp.unit_mesh(6)
        self.space = fem.functionspace(self.mesh, ("P", 1))
        self.w, self.x = fem.Function(self.space), ufl.SpatialCoordinate(self.mesh)

    def problem(self, control, load, cost, **limits):
        v = ufl.TestFunction(self.space)
        edge = fem.locate_dofs_geometrical(self.space, lambda x: x[1] < 1e-9)
        return sp.ControlProblem(
            state=self.w,
            control=control,
            bcs=[fem.dirichletbc(0.0, edge, self.space)],
            residual=(inner(grad(self.w), grad(v)) - load * v) * dx,
            objective=cost * dx,
            **limits,
        )

    def lifted(self, **limits):
        z = fem.Constant(self.mesh, np.zeros(2))
        return self.problem(z, z[0] * self.x[0] ** 2 + z[1] * (1 - self.x[0]), -self.w, **limits)


def test_a_linear_program_that_only_the_state_bounds():
    free = sp.ReducedProblem(Membrane().lifted())
    responses = np.column_stack([free.state(unit).x.array for unit in np.eye(2)])
    best = scipy.optimize.linprog(free.gradient(free.start), responses, np.full(49, 0.5))
    result = sp.solve(Membrane().lifted(lower=0.0, state_upper=0.5))
    assert result.converged and result.control == pytest.approx(best.x, rel=1e-6)


def test_one_that_they_do_not_bound_is_unbounded():
    assert sp.solve(Membrane().lifted(lower=0.0, state_lower=-0.5)).status == "unbounded"


@pytest.mark.slow
def test_a_tiny_cost_of_the_control():
    def problem():
        m = Membrane()
        z, wanted = fem.Function(m.space), ufl.sin(6 * m.x[0]) * (0.3 + m.x[1])
        return m.problem(z, 10 * z, (m.w - wanted) ** 2 + 1e-10 * z**2, state_upper=0.35)

    result, interior = sp.solve(problem()), solve_tuned(problem(), {"without": ("dense_qp",)})
    assert result.converged and interior.converged
    assert result.objective == pytest.approx(interior.objective, rel=1e-8)


@pytest.mark.slow
def test_a_nearly_flat_direction_is_no_ray():
    """The least eigenvalue of this fit is about PIQP's regularization, and no bound is near."""
    problem = sp.load_problem("kinetics", cells=30, steps=6)
    free, bounded = sp.solve(problem), sp.solve(replace(problem, state_upper=1e12))
    assert bounded.converged and bounded.plan.step_solver == "dense_qp"
    assert bounded.control == pytest.approx(free.control, rel=1e-6)
