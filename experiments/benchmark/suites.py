"""What is run: the solvers, the cases, and the suites that group them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

# The relative L² control error that every solver in a race has to reach.
ACCURACY = 1e-5
# Our `tol` where we run alone, without a reference.
FIXED_TOL = 1e-5

# Seconds after which a run is ended. The paper preset needs minutes; a lower bound says enough.
LIMIT, PAPER_LIMIT, QUICK_PAPER_LIMIT = 90.0, 30.0, 3.0

# A name is family/variant. The family's fastest variant stands for it.
OUR_OPTIONS: dict[str, dict[str, Any]] = {
    "sisqo": {},
    "sisqo/multigrid": {"linear_solver": "multigrid"},
    "paper": {"preset": "paper", "estimator": "full", "max_iterations": 10**6},
}
ADJOINT = "dolfinx-adjoint/petsc", "dolfinx-adjoint/mumps-amf"
HANDWRITTEN_2D = "kkt/mumps-amf", "reduced-cg/petsc", "reduced-cg/mumps-amf", "minres/petsc"
# In 3D, nested dissection with MUMPS's dense kernels is the only factorization worth the wait.
HANDWRITTEN_3D = "kkt/mumps-metis", "reduced-cg/mumps-metis", "minres/gamg"


@dataclass(frozen=True)
class Case:
    """A `race` runs to ACCURACY, `fixed` to FIXED_TOL, and `messages` counts communication."""

    kind: str
    problem: str
    cells: int
    dim: int
    solver: str
    ranks: int = 1

    @property
    def family(self) -> str:
        return self.solver.partition("/")[0]

    @property
    def instance(self) -> str:
        return f"{self.problem}-{self.dim}d-{self.cells}"

    @property
    def key(self) -> str:
        return f"{self.kind} {self.instance} {self.solver} ranks={self.ranks}"


def suites(quick: bool) -> dict[str, list[Case]]:
    """With `quick`, every mesh has an eighth of the cells per side."""
    shrink = 8 if quick else 1

    def race(problem: str, cells: int, dim: int, *rivals: str) -> list[Case]:
        return [Case("race", problem, cells // shrink, dim, name) for name in ("sisqo", *rivals)]

    def refine(problem: str, dim: int, sizes: Iterable[int]) -> list[Case]:
        return [Case("fixed", problem, n // shrink, dim, "sisqo/multigrid") for n in sizes]

    return {
        "adjoint": race("distributed", 256, 2, *ADJOINT) + race("boundary", 256, 2, *ADJOINT),
        "paper": race("distributed", 64, 2, "paper") + race("boundary", 64, 2, "paper"),
        "2d": race("distributed", 512, 2, *HANDWRITTEN_2D, "minres/gamg")
        + race("boundary", 512, 2, *HANDWRITTEN_2D),
        "3d": race("distributed", 48, 3, *HANDWRITTEN_3D),
        "ipopt": race("semilinear", 256, 2, "ipopt"),
        "multigrid": refine("distributed", 3, (32, 64, 96))
        + refine("distributed", 2, (128, 256, 512, 1024)),
        "ranks": [Case("fixed", "distributed", 64 // shrink, 3, "sisqo", n) for n in (1, 2)],
        "messages": [Case("messages", "distributed", 32 // shrink, 3, "sisqo/multigrid", 2)],
        "multigrid-boundary": refine("boundary", 3, (32, 64, 96))
        + refine("boundary", 2, (128, 256, 512, 1024)),
    }
