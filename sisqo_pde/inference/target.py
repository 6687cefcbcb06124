"""The negative logarithm of a posterior's density, with the state eliminated."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace

import ufl

from sisqo_pde.api.build import eliminated
from sisqo_pde.errors import InputError
from sisqo_pde.linalg.breakdown import Breakdown, through_petsc
from sisqo_pde.process.failure import all_or_abort
from sisqo_pde.process.garbage import release
from sisqo_pde.reduced.model import ReducedModel
from sisqo_pde.sampling.sources import FiniteSum
from sisqo_pde.statement.borrowing import Borrowed
from sisqo_pde.statement.integrals import Constraint, is_scalar_form
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.risk import checked_risk


def check_bayesian(problem: object) -> None:
    """Refuse a problem whose objective is not that of a posterior."""
    if not isinstance(problem, ControlProblem):
        raise InputError(f"A posterior needs a ControlProblem, not a {type(problem).__name__}.")
    if lacking := [i for i, prior in enumerate(problem._each("prior")) if prior is None]:
        raise InputError(
            f"{f'Control {lacking[0]}' if problem._listed else 'The problem'} has no prior, so "
            "there is no posterior: the answer is a best fit without error bars. Give "
            "prior=GaussianPrior(...) in place of the regularization in the objective."
        )
    if any(weight is not None for weight in problem._each("sparsity")):
        raise InputError(
            "With sparsity the prior is not Gaussian, so this posterior is not its own."
        )
    if checked_risk(problem.risk) or not isinstance(problem.samples, FiniteSum | None):
        raise InputError(
            "A posterior needs an objective that is a negative log-likelihood. A risk is none, "
            "and endless samples give only an estimate of one."
        )


@contextmanager
def target(
    problem: ControlProblem, forms: Sequence[ufl.Form] = (), final: bool = False
) -> Iterator[ReducedModel]:
    """The core of a ReducedProblem, on distributed vectors. Points have `forms` as `integrals`."""
    if not all(map(is_scalar_form, forms)):
        raise InputError("Expected a scalar form of the state or the controls, such as w * dx.")
    if final and not problem.time:
        raise InputError("final=True needs a problem in time.")
    watched = [Constraint(form, upper=0.0, final=final) for form in forms]
    problem = replace(problem, constraints=watched)
    try:
        with all_or_abort(problem.comm), Borrowed(problem).lent(), through_petsc():
            reduced = eliminated(problem, constrained=True).reduced
            with closing(reduced.inner):
                yield reduced
    except Breakdown as failure:
        raise InputError(f"The PDE or the objective fails at this control. {failure}") from None
    release(problem._meshes)
