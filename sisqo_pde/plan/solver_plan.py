"""The solvers of a run, and the words for them."""

from dataclasses import dataclass, fields
from typing import Any, Literal, Self

from sisqo_pde.process.json_text import JsonObject

type StepMethod = Literal[
    "minres", "gmres", "projected_cg", "active_set", "interior_point", "dense_qp", "mirror_descent"
]
type Preconditioner = Literal[
    "none",
    "own",
    "scaling",
    "matching",
    "control_metric",
    "coarse_space",
    "time_modes",
]
# What a plan can do without.
type Part = Literal[
    "gmres",
    "inexact_solves",
    "matching",
    "coarse_space",
    "time_modes",
    "nominal_pde",
    "multigrid",
    "blocks",
    "sequence",
    "barrier_matching",
    "dense_qp",
    "cost_hessian",
]

_WORDS = {
    "minres": "MINRES on the KKT system",
    "gmres": "GMRES on the KKT system",
    "projected_cg": "CG in the null space of the constraints",
    "active_set": "a primal-dual active set method, with CG on the free controls",
    "interior_point": "a primal-dual interior point method, with GMRES on its Newton systems",
    "dense_qp": "a dense QP in the controls, which gains the violated nodes as rows",
    "mirror_descent": "entropic mirror descent, under the linearized constraints",
    "barrier_matching": "Schur complement matching under the barrier",
    "none": "none",
    "own": "the metric that the problem gives",
    "scaling": "the sizes of the variables and of the constraints",
    "matching": "Schur complement matching",
    "control_metric": "the metric of the control",
    "coarse_space": "the same problem in a coarse space",
    "time_modes": "the same problem on a few smooth modes",
    "nominal_pde": "CG with the PDE at its mean inputs",
    "inexact_solves": "inexact solves with the state operator",
    "cost_hessian": "the Hessian of the control's cost as a preconditioner",
    "factor": "a factorization",
    "multigrid": "multigrid",
    "sequence": "part by part",
    "blocks": "GMRES, with multigrid for the blocks of the velocity and the pressure",
}


@dataclass(frozen=True, kw_only=True)
class SolverPlan:
    """The solvers of a run. Print it to read what they are, and why they were chosen.

    Attributes:
        step_solver: The method of the tangential step.
        preconditioner: Its preconditioner.
        state_solver: How linear systems with the state operator are solved.
        state_parts: How each part of the state is solved, if they are solved in turn.
        lattices: Whether the coarse levels of all multigrid are box lattices, and not algebraic.
        nominal_pde: Whether the PDE at its mean inputs preconditions the samples' Hessian.
        cost_hessian: Whether the Hessian of a cost that is not quadratic joins the preconditioner.
        inexact_solves: Whether CG solves with the state operator only as exactly as it needs.
        solve_to_final_tol: Whether one step may go all the way to `tol`.
        residual_bounds_error: Whether the KKT residual bounds the error of the control. If not,
            the stopping test also needs a short Newton step.
        gmres_iterations: Past so many, GMRES gives way to the next plan.
        barrier_solver: For interior points, the preconditioner of their Newton systems.
        may_factor_barrier: Whether a factorization or a dense QP takes over if it is slow.
        may_leave_dense_qp: Whether interior points take over if the dense QP stalls.
        kept_directions: How many earlier directions CG keeps, where it works on the controls alone.
        memory: What is kept of the time steps, and what that costs.
        reasons: A sentence for each choice.
        failed: The parts that the run tried first, and gave up.
    """

    step_solver: StepMethod
    preconditioner: Preconditioner
    state_solver: str = "none"
    state_parts: tuple[str, ...] = ()
    lattices: bool = False
    nominal_pde: bool = False
    cost_hessian: bool = False
    inexact_solves: bool = False
    solve_to_final_tol: bool = False
    residual_bounds_error: bool = False
    gmres_iterations: int = 0
    barrier_solver: Literal["none", "matching", "factor"] = "none"
    may_factor_barrier: bool = False
    may_leave_dense_qp: bool = False
    kept_directions: int = 0
    memory: str = ""
    reasons: tuple[str, ...] = ()
    failed: tuple[Part, ...] = ()

    @classmethod
    def from_stored(cls, stored: JsonObject | None) -> Self | None:
        """From its fields as JSON holds them."""
        if stored is None:
            return None
        known = {f.name: stored[f.name] for f in fields(cls) if f.name in stored}
        lists: dict[str, Any] = {name: tuple(v) for name, v in known.items() if isinstance(v, list)}
        return cls(**known | lists)

    def _state_words(self) -> str:
        def words(method: str) -> str:
            if method == "multigrid":
                return "multigrid on box lattices" if self.lattices else "algebraic multigrid"
            return _WORDS.get(method, method)

        if self.state_parts:
            return f"{words(self.state_solver)}: {', then '.join(map(words, self.state_parts))}"
        loose = self.inexact_solves and self.state_solver == "multigrid"
        return words(self.state_solver) + ", to a varying tolerance" * loose

    def __str__(self) -> str:
        inside = f", inside {_WORDS['nominal_pde']}" * self.nominal_pde
        rows = {
            "step solver": _WORDS[self.step_solver],
            "preconditioner": _WORDS[self.preconditioner] + inside,
        }
        if self.barrier_solver != "none":
            rows["Newton systems"] = _WORDS[self.barrier_solver]
        if self.state_solver != "none":
            rows["state solver"] = self._state_words()
        if self.memory:
            rows["memory"] = self.memory
        if self.failed:
            rows["given up"] = "; ".join(_WORDS[part] for part in self.failed)
        lines = [f"{name:<16}{words}" for name, words in rows.items()]
        return "\n".join(lines + [f"- {reason}" for reason in self.reasons])
