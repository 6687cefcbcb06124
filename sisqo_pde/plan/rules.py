"""What each choice depends on besides the problem, and the choice of a state solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sisqo_pde.errors import InputError
from sisqo_pde.options import Options
from sisqo_pde.plan.facts import OperatorFacts
from sisqo_pde.plan.solver_plan import Part
from sisqo_pde.plan.tuning import TUNED, Tuning

_SMALL_COARSE = 200, 600  # a very stiff problem with so many states gets up to so many coarse ones


@dataclass(frozen=True)
class Rules:
    options: Options
    tuning: Tuning = TUNED
    random: bool = False  # the PDE is a random one, at its mean inputs
    failed: tuple[Part, ...] = ()
    few_solves: bool = False  # GMRES hopes to need little more of A than V-cycles
    once: bool = False  # each A serves a few solves, and then the next one comes

    def allows(self, part: Part) -> bool:
        return part not in self.failed + self.tuning.without

    @property
    def automatic(self) -> bool:
        return self.options.step_solver == "auto" and not self.random

    def require_reduced(self, feature: str, own_metric: bool) -> None:
        """Refuse the solvers that work on the whole KKT system."""
        options = self.options
        if own_metric or options.step_solver == "minres" or options.metric == "euclidean":
            raise InputError(
                f"{feature} the projected step solver. That does not go with a metric of your "
                "own, step_solver=minres or the paper's preset."
            )

    def works_on_controls(self, unknowns: int) -> bool:
        """For a problem with so many unknowns in all time steps, if it can do either."""
        least = self.tuning.controls_alone
        large = least is not None and (unknowns >= least or self.options.memory is not None)
        return self.automatic and large

    def factors(self, size: int, dim: int, exact: bool, few: bool = False) -> bool:
        """Whether to factor an elliptic operator, or else to use multigrid. `few`: its solves."""
        tuning, asked = self.tuning, self.options.linear_solver
        if asked != "auto":
            return asked == "factor"
        limits = tuning.factor_exact if exact else tuning.factor_rough
        limits = tuning.factor_few if few or self.few_solves or self.once else limits
        return not self.allows("multigrid") or size <= limits.get(dim, math.inf)

    def splits(self, size: int, dim: int, in_time: bool) -> bool:
        """Whether a flow gets a block preconditioner, or else a factor."""
        if (asked := self.options.linear_solver) != "auto":
            return asked == "multigrid"
        limits = self.tuning.factor_flow_in_time if in_time else self.tuning.factor_flow
        return self.allows("blocks") and size > limits.get(dim, math.inf)

    def coarse_size(self, states: int, dim: int, stiffness: float, limited: bool) -> int:
        """The unknowns of a coarse space, or 0 where it would not pay."""
        tuning = self.tuning
        if dim not in tuning.coarse_most or not stiffness > tuning.stiff:
            return 0
        least = tuning.coarse_least_free if dim == 2 and not limited else tuning.coarse_least
        size = min(tuning.coarse_most[dim], states // tuning.coarsening[dim]) * (states >= least)
        if limited and stiffness > tuning.very_stiff and states >= _SMALL_COARSE[0]:
            return max(size, min(states, _SMALL_COARSE[1]))
        return size


class StateRule(NamedTuple):
    method: str  # of a StateSolver
    applies: Callable[[OperatorFacts, Rules], bool]


def _has_stages(operator: OperatorFacts, rules: Rules) -> bool:
    large = operator.size >= rules.tuning.sequence_least
    return large and rules.allows("sequence") and bool(operator.stages)


def _is_large_flow(operator: OperatorFacts, rules: Rules) -> bool:
    return rules.splits(operator.size, operator.dim, operator.in_time) and bool(operator.flow)


def _is_large_and_elliptic(operator: OperatorFacts, rules: Rules) -> bool:
    if rules.factors(operator.size, operator.dim, exact=True):
        return False
    asked = rules.options.linear_solver == "multigrid"
    return operator.has_diagonal if asked else operator.suits_multigrid


# The first that applies is taken.
STATE_RULES = [
    StateRule("factor", lambda operator, _: operator.factored),
    StateRule("sequence", _has_stages),
    StateRule("blocks", _is_large_flow),
    StateRule("multigrid", _is_large_and_elliptic),
    StateRule("factor", lambda *_: True),
]


def state_method(operator: OperatorFacts, rules: Rules) -> str:
    """For exact solves."""
    return next(rule.method for rule in STATE_RULES if rule.applies(operator, rules))
