"""The optimum of a small problem, by Newton's method on dense matrices of its Lagrangian."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from scipy.linalg import null_space


def _order(points):
    return np.lexsort(np.round(points, 9).T)


def whole(function):
    """The values of an unmixed field on all ranks, sorted by their nodes."""
    space = function.function_space
    count, comm = space.dofmap.index_map.size_local, space.mesh.comm
    points = np.concatenate(comm.allgather(space.tabulate_dof_coordinates()[:count]))
    values = function.x.array.reshape(-1, space.dofmap.index_map_bs)[:count]
    return np.concatenate(comm.allgather(values))[_order(points)]


def optimum(build, rows=lambda problem: [], tests=lambda problem: []):
    """The state as a serial Function, and the control as `whole` gives it.

    The state is orthogonal to `rows`. Only the test functions orthogonal to `tests` count.
    """
    problem = build(MPI.COMM_SELF)
    w, z = problem.state, problem.control
    y, size = fem.Function(w.function_space), len(w.x.array)
    fixed = [np.eye(size)[bc.dof_indices()[0]] for bc in problem.bcs]
    for bc in problem.bcs:
        bc.set(w.x.array)
    states, adjoints = (
        null_space(np.vstack([np.zeros(size), *fixed, *more(problem)])) for more in (rows, tests)
    )
    fields, bases = (w, z, y), (states, np.eye(len(z.x.array)), adjoints)
    lagrangian = problem.objective + ufl.action(problem.residual, y)
    slopes = [ufl.derivative(lagrangian, field) for field in fields]

    def matrix(slope, field):
        form = ufl.algorithms.expand_derivatives(ufl.derivative(slope, field))
        if form.empty():
            rows = slope.arguments()[0].ufl_function_space()
            return np.zeros((len(fem.Function(rows).x.array), len(field.x.array)))
        matrix = assemble_matrix(fem.form(form))
        matrix.assemble()
        return matrix.convert("dense").getDenseArray().copy()

    for _ in range(12):
        pairs = list(zip(slopes, bases, strict=True))
        gradient = np.concatenate([b.T @ fem.assemble_vector(fem.form(s)).array for s, b in pairs])
        columns = list(zip(fields, bases, strict=True))
        hessian = np.block([[b.T @ matrix(s, f) @ c for f, c in columns] for s, b in pairs])
        step = np.linalg.solve(hessian, -gradient)
        parts = np.split(step, np.cumsum([basis.shape[1] for basis in bases[:2]]))
        for (field, basis), part in zip(columns, parts, strict=True):
            field.x.array[:] += basis @ part
        if np.linalg.norm(parts[1]) < 1e-9 * np.linalg.norm(z.x.array):
            return w, whole(z)
    raise ArithmeticError("Newton's method did not converge.")
