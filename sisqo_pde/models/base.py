"""What the models of a stationary and of a time-dependent PDE share."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.fem.discretization import Discretization
from sisqo_pde.fem.functional import Functional
from sisqo_pde.fem.random_inputs import RandomInputs
from sisqo_pde.linalg.blocks import filled
from sisqo_pde.linalg.elimination import CONTROL, STATE
from sisqo_pde.models.interface import PdeFields, Published, Relaxation
from sisqo_pde.plan import Planner
from sisqo_pde.sqp.controls import Controls
from sisqo_pde.sqp.model import Traits
from sisqo_pde.statement.analysis import is_pointwise, kink
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.terminals import storage


class FormModel(ABC):
    """Evaluating forms overwrites the problem's functions. `close` gives them `saved` back."""

    relaxations: Sequence[Relaxation] = ()
    controls: Controls
    fields: PdeFields

    def __init__(self, problem: ControlProblem, planner: Planner) -> None:
        self.comm, self.source = problem.comm, problem.samples
        self.slots = RandomInputs(self.comm, problem.random_inputs(planner.options.seed))
        touched = [*problem.overwritten, *self.slots.terminals]
        self.saved = {terminal: storage(terminal).copy() for terminal in touched}
        try:
            self._set_up(problem, planner)
        except BaseException:
            self.close()
            raise

    @abstractmethod
    def _set_up(self, problem: ControlProblem, planner: Planner) -> None: ...

    def publish(self, x: PETSc.Vec, y: PETSc.Vec, held: np.ndarray | None) -> Published:
        published = self.fields.publish(x, y, held)
        if bounds := self.controls.state:
            forces = filled(y, bounds.forces(x.array_r[: y.local_size]))
            published["state_multiplier"] = self.fields.density(forces)
        return published

    def close(self) -> None:
        for terminal, values in self.saved.items():
            storage(terminal)[...] = values
        # Both refer back to the model, so its factors would live until Python's collector runs.
        self.relaxations = ()
        vars(self).pop("solvers", None)


def traits_of(
    forms: Discretization,
    objective: list[Functional],
    state_matters: bool,
    earlier: Collection[fem.Function] = (),
) -> Traits:
    """`objective` has the terms of the objective, and `earlier` the unknowns of the last step."""
    problem = forms.problem
    unknowns = {*forms.assembler.variables, *problem.per_control("control"), *earlier}
    return Traits(
        linear=forms.linear,
        quadratic=all(f.quadratic for f in objective),
        shared_hessian=all(f.shared_hessian for f in objective),
        gauss_newton=any(f.nested or f.terms_at(STATE, STATE) for f in objective),
        solvable=True,
        separable=any(_is_separable(forms, CONTROL + i) for i in range(len(forms.controls))),
        state_matters=state_matters,
        kink=next(filter(None, (kink(form, unknowns) for form in problem.plain_forms)), ""),
    )


def is_affine(forms: Discretization) -> bool:
    """Whether the residual is affine in the state, so that one solve with A gives the state."""
    state = forms.state.function
    return not kink(forms.problem.residual, [state]) and not any(
        state in term.inputs for term in forms.jacobian[STATE]
    )


def _is_separable(forms: Discretization, part: int) -> bool:
    terms = forms.objective.terms_at(part, part)
    own = all(is_pointwise(term.form) and forms.state.function not in term.inputs for term in terms)
    return own and any(term.varies for term in terms)
