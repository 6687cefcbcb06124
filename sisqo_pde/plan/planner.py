"""Holds the rules of one run and its latest plan. The choices themselves are in choice.py.

The plan can only become sturdier during a run: a part that has failed is left out of the next one.
"""

from dataclasses import replace

from sisqo_pde.options import Options
from sisqo_pde.plan.choice import (
    choose,
    choose_for_density,
    choose_for_program,
    following,
    weakest_part,
)
from sisqo_pde.plan.facts import Facts, OperatorFacts
from sisqo_pde.plan.rules import Rules, state_method
from sisqo_pde.plan.solver_plan import Part, SolverPlan
from sisqo_pde.plan.tuning import TUNED, Tuning


class Planner:
    def __init__(self, options: Options, tuning: Tuning = TUNED, random: bool = False) -> None:
        self.options = options
        self.rules = Rules(options, tuning, random)
        self.latest: SolverPlan | None = None

    @property
    def plan(self) -> SolverPlan:
        assert self.latest
        return self.latest

    def plan_for(self, facts: Facts | None) -> SolverPlan:
        """Without facts, the problem is a program."""
        rules = self.rules
        self.latest = choose(facts, rules, self.latest) if facts else choose_for_program(rules)
        self.rules = following(self.rules, self.latest)
        return self.latest

    def plan_for_density(self, operator: OperatorFacts, solves: int, sampled: bool) -> None:
        """Each operator serves so many `solves`."""
        self.rules = replace(self.rules, once=solves <= self.rules.tuning.once_solves)
        self.latest = choose_for_density(self.rules, operator, sampled)

    def expect_few_solves(self) -> None:
        """Before the first plan: the problem is convex, and a coarse space is possible."""
        self.rules = replace(
            self.rules, few_solves=self.rules.automatic and self.rules.allows("gmres")
        )

    def factors(self, size: int, dim: int, exact: bool) -> bool:
        return self.rules.factors(size, dim, exact)

    def state_method(self, operator: OperatorFacts) -> str:
        return state_method(operator, self.rules)

    def fall_back(self, indefinite: bool = False) -> bool:
        """Leave the least sturdy part of the plan out of the next one. False if there is none."""
        part = weakest_part(self.rules, self.latest, indefinite) if self.latest else None
        return self.give_up(part)

    def give_up(self, part: Part | None) -> bool:
        """False if the options insist on it."""
        if part is None or (part == "blocks" and self.options.linear_solver != "auto"):
            return False
        self.rules = replace(self.rules, failed=(*self.rules.failed, part))
        return True

    @property
    def outdated(self) -> bool:
        """Whether a part has failed since the latest plan was made."""
        return self.latest is not None and self.latest.failed != self.rules.failed
