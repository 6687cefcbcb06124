"""Metrics for any PDE: the projected one, and one that a user gives."""

import ufl
from petsc4py import PETSc

from sisqo_pde.errors import InputError
from sisqo_pde.fem.discretization import STATE, Discretization
from sisqo_pde.fem.matrices import summed
from sisqo_pde.fem.unknowns import restricted
from sisqo_pde.linalg.blocks import applied, block_diagonal
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.elimination import Elimination
from sisqo_pde.precondition.inverses import Inverse, is_symmetric
from sisqo_pde.precondition.operators import Operators, Policy
from sisqo_pde.sqp.metric import Metric, root_of_product
from sisqo_pde.statement import analysis
from sisqo_pde.steps.reduced.projected_metric import ControlMetric, ProjectedMetric


def own_metric(forms: Discretization, policy: Policy) -> Metric:
    """The one that the user gave."""
    user = forms.problem.metric
    assert user is not None
    if len(forms.controls) > 1:
        raise InputError("A metric of your own is for a single control.")
    solvers = []
    for name, unknown in zip(
        ("state", "control", "constraint"),
        (forms.state, forms.controls[0].unknown, forms.state),
        strict=True,
    ):
        form = getattr(user, name)
        arguments = form.arguments() if isinstance(form, ufl.Form) else ()
        if [argument.ufl_function_space() for argument in arguments] != [unknown.space] * 2:
            space = "control" if name == "control" else "state"
            raise InputError(f"Metric.{name} must be a bilinear form on the {space}'s space.")
        parts = [forms.assembler.matrix(part) for part in analysis.split(form)]
        matrix = restricted(summed(parts), unknown, unknown)
        if not is_symmetric(matrix):
            raise InputError(f"Metric.{name} is not symmetric.")
        method = policy.method(unknown, exact=False)
        try:
            inverse = Inverse(matrix, f"sisqo_metric_{name}_", method, unknown)
        except Breakdown:
            raise InputError(f"Metric.{name} is singular or not finite.") from None
        solvers.append(inverse)
    return Metric(
        block_diagonal(forms.layout, [solver.matrix.mult for solver in solvers[:2]]),
        block_diagonal(forms.layout, [solver.apply for solver in solvers[:2]]),
        solvers[2].apply,
    )


def projected_metric(
    forms: Discretization, operators: Operators, elimination: Elimination, control: ControlMetric
) -> ProjectedMetric:
    weights = _state_weights(forms, operators, elimination, control)
    return ProjectedMetric.of(elimination, weights, control)


def _state_weights(
    forms: Discretization, operators: Operators, elimination: Elimination, control: ControlMetric
) -> PETSc.Vec:
    """W: the lumped mass, times the weight of each component in the objective.

    One that is not observed, such as a pressure, counts like the control that causes it.
    """
    unknown, lumps = forms.state, forms.state_lumps
    weights, response = lumps.duplicate(), None
    for component in map(unknown.vector, unknown.components):
        mass = lumps * component
        weight = abs(sum(component.dot(term @ component) for term in operators.diagonal(STATE)))
        size = mass.sum()
        if not weight:
            if response is None:
                parts = [control.smooth * control.vector(part) for part in control.parts]
                probe = sum(p / root_of_product(p, applied(control.matrix, p)) for p in parts)
                response = elimination.response(probe)
            weight, size = len(control.parts), response.dot(mass * response) or size
        weights.axpy(weight / size, mass)
    return weights
