"""dolfinx-adjoint with TAO's L-BFGS, scaled by the control's mass matrix."""

from collections.abc import Callable

import dolfinx_adjoint as taped
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from experiments.benchmark.discrete import Answer, Discretization, Watch
from experiments.benchmark.handwritten import INVERSES, configured, to_petsc

# With all pairs kept and the regularization as the first Hessian, L-BFGS takes CG's steps. SciPy's
# L-BFGS-B on the mass-scaled control needs twice the evaluations on the boundary problem.
OPTIONS = {"tao_lmvm_mat_lmvm_hist_size": 50, "tao_lmvm_mat_lmvm_scale_type": "none"}


def solve(problem: str, mesh: Mesh, watch: Watch, factor: str) -> Answer:
    """The count in the answer is of evaluations, each a state solve and an adjoint solve."""
    nodes = Discretization(problem, mesh)
    functional, control = _record(nodes, factor)
    rows = nodes.controlled
    answer = Answer(nodes.points[rows], np.zeros(len(rows)), 0)

    def slope_at(values: np.ndarray) -> np.ndarray:
        answer.iterations += 1
        control.x.array[rows] = values
        functional(control)
        return functional.derivative().x.array[rows]

    def seen(values: np.ndarray) -> bool:
        answer.control = values
        return watch(answer)

    minimize(slope_at, seen, to_petsc(nodes.regularization * nodes.control_mass()[rows][:, rows]))
    return answer


def minimize(
    slope_at: Callable[[np.ndarray], np.ndarray],
    seen: Callable[[np.ndarray], bool],
    first_hessian: PETSc.Mat,
    inverse: object = None,
) -> None:
    """A quadratic, from zero until `seen` says so. `inverse` is a Python PC for `first_hessian`."""
    # The value and gradient at the last iterate. Rounding in assembled values could stall the
    # last line searches. The trapezoid rule from here is exact for these quadratics.
    level, (slope, last) = 0.0, np.zeros((2, first_hessian.size[0]))

    def evaluate(_: PETSc.TAO, point: PETSc.Vec, gradient: PETSc.Vec) -> float:
        gradient.array[:] = slope_at(point.array_r)
        return level + 0.5 * (slope + gradient.array_r) @ (point.array_r - last)

    def observe(tao: PETSc.TAO) -> None:
        nonlocal level, last
        level, slope[:] = tao.getObjectiveValue(), tao.getGradient()[0].array_r
        if seen(last := tao.getSolution().array_r.copy()):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    tao = PETSc.TAO().create(PETSc.COMM_SELF)
    tao.setType("lmvm")
    tao.setSolution(first_hessian.createVecRight())
    tao.setObjectiveGradient(evaluate, first_hessian.createVecLeft())
    tao.setTolerances(0, 0, 0)
    tao.setMonitor(observe)
    with configured(tao, OPTIONS), pyadjoint.stop_annotating():
        tao.setLMVMH0(first_hessian)
        if inverse:
            solver = tao.getLMVMH0KSP()
            solver.setType("preonly")
            solver.pc.setType("python")
            solver.pc.setPythonContext(inverse)
        tao.solve()
    tao.destroy()


def _record(nodes: Discretization, factor: str) -> tuple[pyadjoint.ReducedFunctional, fem.Function]:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    space, trial, test = nodes.space, nodes.trial, nodes.test
    state, control, target = (taped.Function(space) for _ in range(3))
    target.x.array[:] = nodes.target()
    operator = ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx
    bcs = []
    if nodes.problem == "boundary":
        operator += trial * test * ufl.dx
    else:
        fixed = np.flatnonzero(nodes.on_boundary).astype(np.int32)
        bcs.append(fem.dirichletbc(0.0, fixed, space))
    # Without this option every evaluation factorizes twice.
    options = INVERSES[factor] | {"ksp_reuse_preconditioner": "true"}
    equation = taped.LinearProblem(
        operator,
        control * test * nodes.control_measure,
        u=state,
        bcs=bcs,
        petsc_options=options,
        adjoint_petsc_options=options,
    )
    equation.solve()
    objective = taped.assemble_scalar(
        0.5 * (state - target) ** 2 * ufl.dx
        + 0.5 * nodes.regularization * control**2 * nodes.control_measure
    )
    functional = pyadjoint.ReducedFunctional(objective, pyadjoint.Control(control))
    functional.equation = equation  # the tape must not outlive its solvers
    return functional, taped.Function(space)
