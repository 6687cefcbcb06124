"""sisqo-pde on its built-in problems, called as a user would call it."""

from importlib import import_module
from typing import Any

from dolfinx.mesh import Mesh

import sisqo_pde as sp
from experiments.benchmark.discrete import Answer


def solve(problem: str, mesh: Mesh, **options: Any) -> sp.Result:
    module = import_module(f"problems.{problem}")
    return sp.solve(module.on_mesh(mesh), exact_objective=False, **options)


def answer(result: sp.Result) -> Answer:
    space = result.control.function_space
    points = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    return Answer(points, result.control.x.array, result.krylov_iterations)
