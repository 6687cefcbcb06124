"""The built-in `topology` against Ipopt with exact sparse derivatives, on one discretization."""

import argparse
import time

import casadi
import numpy as np
from scipy import sparse

import sisqo_pde as sp
from problems import topology

LIMIT = 600.0  # seconds


def _pruned(matrix: sparse.csc_matrix) -> sparse.csc_matrix:
    matrix = sparse.csc_matrix(matrix.multiply(abs(matrix) > 1e-9))
    matrix.eliminate_zeros()
    return matrix


def ipopt(
    problem: sp.ControlProblem,
    cost: float,
    volume: float,
) -> tuple[float, int, float, str]:
    """The objective, iterations, seconds and status. Building the derivatives is not timed."""
    space = problem.state.function_space
    cells, points = space.dofmap.list, space.tabulate_dof_coordinates()[:, :2]
    count, rows = len(points), np.repeat(np.arange(len(cells)), 3)
    corners = np.concatenate([points[cells], np.ones((len(cells), 3, 1))], axis=2)
    area, slopes = abs(np.linalg.det(corners)) / 2, np.linalg.inv(corners)
    gradients = [sparse.csc_matrix((slopes[:, i].ravel(), (rows, cells.ravel()))) for i in (0, 1)]
    lumps = np.bincount(cells.ravel(), np.repeat(area / 3, 3))
    free = np.setdiff1d(np.arange(count), problem.bcs[0].dof_indices()[0])

    x, y, weight = (
        casadi.MX.sym("x", len(free) + count),
        casadi.MX.sym("y", len(free) + 1),
        casadi.MX.sym("s"),
    )
    w, z, eye = x[: len(free)], x[len(free) :], sparse.identity(count, format="csr")
    picks = [casadi.DM(eye[cells[:, i]].tocsc()) for i in range(3)]
    at = [pick @ z for pick in picks]
    total, squares, factor = sum(at), sum(a * a for a in at), (1 - topology.VOID) * area / 10
    # The integral of the conductivity over each triangle, and its derivatives by the corners.
    conductance = topology.VOID * area + factor * (total * squares + at[0] * at[1] * at[2])
    first = sum(
        casadi.diag(factor * (squares + 2 * total * at[i] + at[i - 1] * at[i - 2])) @ picks[i]
        for i in range(3)
    )
    on_state = [casadi.DM(_pruned(gradient[:, free])) for gradient in gradients]
    smoothing = cost * casadi.DM(_pruned(sum(g.T @ sparse.diags(area) @ g for g in gradients)))
    energy = factor * sum((g @ w) * (g @ y[:-1]) for g in on_state)
    second = sum(
        picks[i].T
        @ casadi.diag(energy * 2 * (total + (2 * at[i] if i == j else 0 * total)))
        @ picks[j]
        - (0 if i == j else 1) * picks[i].T @ casadi.diag(energy * at[(3 - i - j) % 3]) @ picks[j]
        for i in range(3)
        for j in range(3)
    )

    def by_control(field: casadi.MX) -> casadi.MX:
        return sum(g.T @ casadi.diag(g @ field) @ first for g in on_state)

    # Scaled to entries of the gradient near 1, as Ipopt's defaults expect.
    objective = count * (casadi.dot(lumps[free], w) + casadi.dot(z, smoothing @ z) / 2)
    flux = sum(g.T @ (conductance * (g @ w)) for g in on_state) - lumps[free]
    constraints, none = casadi.vertcat(flux, count * casadi.dot(lumps, z)), casadi.MX.sym("p", 0)
    operator = sum(g.T @ casadi.diag(conductance) @ g for g in on_state)
    jacobian = casadi.blockcat(
        [[operator, by_control(w)], [casadi.MX(1, len(free)), count * lumps[None]]]
    )
    hessian = casadi.blockcat(
        [
            [casadi.MX(len(free), len(free)), by_control(y[:-1])],
            [casadi.MX(count, len(free)), casadi.triu(second + weight * count * smoothing)],
        ]
    )
    options = {
        "ipopt": {
            "print_level": 0,
            "sb": "yes",
            "tol": 1e-6,
            "theta_max_fact": 1e-2,  # or it lowers the objective by breaking the PDE
            "watchdog_shortened_iter_trigger": 0,  # as the watchdog's steps do on fine meshes
            "max_wall_time": LIMIT,
        },
        "print_time": False,
        "jac_g": casadi.Function("jacobian", [x, none], [constraints, jacobian]),
        "hess_lag": casadi.Function("hessian", [x, none, weight, y], [hessian]),
    }
    solver = casadi.nlpsol("s", "ipopt", {"x": x, "f": objective, "g": constraints}, options)

    uniform = topology.VOID + (1 - topology.VOID) * volume**3
    stiffness = sum(g[:, free].T @ sparse.diags(area * uniform) @ g[:, free] for g in gradients)
    start, unbounded = sparse.linalg.spsolve(stiffness, lumps[free]), np.full(len(free), np.inf)
    began = time.perf_counter()
    found = solver(
        x0=np.r_[start, np.full(count, volume)],
        lbx=np.r_[-unbounded, np.zeros(count)],
        ubx=np.r_[unbounded, np.ones(count)],
        lbg=np.r_[np.zeros(len(free)), -np.inf],
        ubg=np.r_[np.zeros(len(free)), count * volume],
    )
    seconds, stats = time.perf_counter() - began, solver.stats()
    return float(found["f"]) / count, stats["iter_count"], seconds, stats["return_status"]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=128)
    parser.add_argument("--regularization", type=float, default=1e-2)
    given, volume = parser.parse_args(arguments), 0.4
    sp.solve(topology.problem(4), max_iterations=2)  # compiles the forms
    problem = topology.problem(given.cells, volume, given.regularization)
    theirs = ipopt(problem, given.regularization, volume)
    print("| solver | objective | iterations | seconds | status |\n|---|---|---|---|---|")
    print("| Ipopt | {:.5f} | {} | {:.1f} | {} |".format(*theirs), flush=True)
    result = sp.solve(problem, max_iterations=1000)
    numbers = f"{result.objective:.5f} | {result.iterations} | {result.seconds:.1f}"
    print(f"| sisqo-pde | {numbers} | {result.status} |")
    return 0 if result.converged else 1


if __name__ == "__main__":
    raise SystemExit(main())
