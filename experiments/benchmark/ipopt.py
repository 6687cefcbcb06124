"""CasADi's Ipopt on the semilinear problem, with exact sparse derivatives from DOLFINx."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from experiments.benchmark.discrete import Answer, Discretization, Watch, assemble

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "max_iter": 30,
    "nlp_scaling_method": "none",  # the model is scaled already
    "constr_mult_init_max": 0,  # spares the factorization for the first multipliers
    "fast_step_computation": "yes",
}


class Model:
    """The problem in x = (state, sqrt(regularization) control), scaled to mass entries near 1."""

    def __init__(self, nodes: Discretization) -> None:
        self.free = free = nodes.free
        self.root = np.sqrt(nodes.regularization)
        mass = nodes.mass()
        self.scale = 1 / mass.diagonal().max()
        self.mass = self.scale * mass[free][:, free]
        self.stiffness = self.scale * self.root * nodes.stiffness()[free][:, free]
        self.load = self.scale * (mass @ nodes.target())[free]
        self.source = self.scale * self.root * (mass @ nodes.source())[free]
        self.state, self.adjoint = fem.Function(nodes.space), fem.Function(nodes.space)
        product = nodes.trial * nodes.test
        self.cubic = fem.form(self.state**3 * nodes.test * ufl.dx)
        self.slope = fem.form(3 * self.state**2 * product * ufl.dx)
        self.curvature = fem.form(6 * self.state * self.adjoint * product * ufl.dx)
        # All blocks share the mass matrix's pattern. Numbering its entries shows where each goes.
        first = self.mass.copy()
        first.data = 1.0 + np.arange(first.nnz)
        second = first.copy()
        second.data += first.nnz
        self.jacobian_layout = sparse.hstack([first, second]).tocsc()
        self.hessian_layout = sparse.triu(sparse.block_diag([first, second]), format="csc")
        mass.data = np.arange(1.0, mass.nnz + 1)
        self.kept = mass[free][:, free].data.astype(int) - 1

    def objective(self, x: np.ndarray) -> float:
        return 0.5 * x @ self.gradient(x) - 0.5 * self.load @ x[: len(self.free)]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        state, control = np.split(x, 2)
        return np.concatenate([self.mass @ state - self.load, self.mass @ control])

    def constraints(self, x: np.ndarray) -> np.ndarray:
        state, control = np.split(x, 2)
        self.state.x.array[self.free] = state
        cubic = self.scale * self.root * fem.assemble_vector(self.cubic).array[self.free]
        return self.stiffness @ state + cubic - self.mass @ control - self.source

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        entries = [self.stiffness.data + self._entries(self.slope, x), -self.mass.data]
        return np.concatenate(entries)[self.jacobian_layout.data.astype(int) - 1]

    def hessian(self, x: np.ndarray, weight: float, multipliers: np.ndarray) -> np.ndarray:
        self.adjoint.x.array[self.free] = multipliers
        mass = weight * self.mass.data
        entries = [mass + self._entries(self.curvature, x), mass]
        return np.concatenate(entries)[self.hessian_layout.data.astype(int) - 1]

    def _entries(self, form: fem.Form, x: np.ndarray) -> np.ndarray:
        self.state.x.array[self.free] = x[: len(self.free)]
        return self.scale * self.root * assemble(form).data[self.kept]


class Callback(casadi.Callback):
    """A CasADi function whose outputs, one Python function each, fill its buffers directly."""

    def __init__(
        self, name: str, inputs: Sequence[Any], outputs: Sequence[tuple[Any, Callable[..., Any]]]
    ) -> None:
        super().__init__()
        self.inputs, self.outputs = inputs, outputs
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self.inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self.outputs[index][0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        values = [np.frombuffer(buffer) if buffer else None for buffer in arguments]
        for (_, function), buffer in zip(self.outputs, results, strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = function(*values)
        return 0


def solve(problem: str, mesh: Mesh, watch: Watch) -> Answer:
    """The count in the answer is of Newton steps, each with at least one factorization."""
    nodes = Discretization(problem, mesh)
    model, size = Model(nodes), len(nodes.free)
    answer = Answer(nodes.points[nodes.free], np.zeros(size), -1)

    def observe(x: np.ndarray, *_: np.ndarray) -> bool:
        answer.control = x[size:] / model.root
        answer.iterations += 1
        return watch(answer)

    dense = casadi.Sparsity.dense
    none, scalar, rows, columns = dense(0), dense(1), dense(size), dense(2 * size)
    objective = scalar, lambda x, *_: model.objective(x)
    constraints = rows, lambda x, *_: model.constraints(x)
    gradient = columns, lambda x, _: model.gradient(x)
    jacobian = _sparsity(model.jacobian_layout), lambda x, _: model.jacobian(x)
    hessian = _sparsity(model.hessian_layout), lambda x, _, f, g: model.hessian(x, f[0], g)
    values = Callback("f", [columns], [objective]), Callback("g", [columns], [constraints])
    callbacks = {
        "grad_f": Callback("grad_f", [columns, none], [objective, gradient]),
        "jac_g": Callback("jac_g", [columns, none], [constraints, jacobian]),
        "hess_lag": Callback("hess_lag", [columns, none, scalar, rows], [hessian]),
        "iteration_callback": Callback(
            "observe", [columns, scalar, rows, columns, rows, none], [(scalar, observe)]
        ),
    }
    x = casadi.MX.sym("x", 2 * size)
    options: dict[str, Any] = {"ipopt": OPTIONS, "print_time": False, **callbacks}
    options |= {"no_nlp_grad": True, "calc_lam_p": False}
    program: dict[str, Any] = {"x": x, "f": values[0](x), "g": values[1](x)}
    casadi.nlpsol("ipopt", "ipopt", program, options)(x0=0, lbg=0, ubg=0)
    return answer


def _sparsity(matrix: sparse.csc_matrix) -> Any:
    rows, columns = matrix.shape
    return casadi.Sparsity(rows, columns, matrix.indptr.tolist(), matrix.indices.tolist())
