"""Tight solutions of the discrete problems, none from sisqo-pde, and the error against them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from scipy import sparse

import sisqo_pde as sp
from experiments.benchmark import handwritten
from experiments.benchmark.discrete import Answer, Discretization


@dataclass
class Reference:
    """A control and its mass matrix, numbered along the grid so that any solver's nodes fit."""

    cells: int
    control: np.ndarray
    mass: sparse.csr_matrix

    @classmethod
    def compute(cls, problem: str, cells: int, dim: int) -> Self:
        mesh = sp.unit_mesh(cells, dim)
        if problem == "semilinear":
            from experiments.benchmark import ipopt

            answer = ipopt.solve(problem, mesh, lambda _: False)
        elif problem == "distributed" and dim == 3:
            answer = handwritten.block_minres(problem, mesh, lambda _: False, "gamg")
        else:
            answer = handwritten.reduced_cg(problem, mesh, lambda _: False, "mumps-amf")
        nodes = Discretization(problem, mesh)
        order = np.argsort(_grid_numbers(nodes.points, cells))
        return cls(cells, _on_grid(answer, cells), nodes.control_mass()[order][:, order])

    @classmethod
    def load(cls, path: Path) -> Self:
        with np.load(path) as stored:
            control = stored["control"]
            csr = stored["data"], stored["indices"], stored["indptr"]
            mass = sparse.csr_matrix(csr, shape=(len(control), len(control)))
            return cls(int(stored["cells"]), control, mass)

    def save(self, path: Path) -> None:
        partial, mass = path.with_suffix(".partial.npz"), self.mass
        csr = {"data": mass.data, "indices": mass.indices, "indptr": mass.indptr}
        np.savez(partial, cells=self.cells, control=self.control, **csr)
        partial.replace(path)

    def error(self, answer: Answer) -> float:
        """Relative, in the L² norm of the control's domain."""
        gap = _on_grid(answer, self.cells) - self.control
        return float(np.sqrt(gap @ (self.mass @ gap) / (self.control @ (self.mass @ self.control))))


def _grid_numbers(points: np.ndarray, cells: int) -> np.ndarray:
    return (np.rint(points * cells) @ (cells + 1.0) ** np.arange(points.shape[1])).astype(int)


def _on_grid(answer: Answer, cells: int) -> np.ndarray:
    values = np.zeros((cells + 1) ** answer.points.shape[1])
    values[_grid_numbers(answer.points, cells)] = answer.control
    return values
