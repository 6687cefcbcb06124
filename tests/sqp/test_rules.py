"""The paper's lemmas on the step size and the merit parameter, for random directions."""

from dataclasses import replace

import numpy as np
import pytest

from sisqo_pde.sqp import rules
from sisqo_pde.sqp.parameters import Parameters


def exact_direction(rng):
    """The exact SQP step of a random convex problem, with c and Jd."""
    jacobian, c, g = (
        rng.normal(size=(2, 5)),
        rng.normal(size=2),
        10 ** rng.uniform(-2, 2) * rng.normal(size=5),
    )
    root = rng.normal(size=(5, 5))
    hessian = root @ root.T + 0.1 * np.eye(5)
    v = -rng.uniform(0.2, 1) * np.linalg.pinv(jacobian) @ c
    kkt = np.block([[hessian, jacobian.T], [jacobian, np.zeros((2, 2))]])
    u = np.linalg.solve(kkt, np.r_[-g - hessian @ v, 0, 0])[:5]
    norm, change = np.linalg.norm, jacobian @ (u + v)
    direction = rules.Direction(
        violation=norm(c),
        normal_violation=norm(c + jacobian @ v),
        step_violation=norm(c + change),
        constraint_change=norm(change),
        normal_length=norm(v),
        tangential_length=norm(u),
        length=norm(u + v),
        slope=g @ (u + v),
        curvature=u @ hessian @ u,
        tangential_slope=(g + hessian @ v) @ u,
        dual_residual=0.0,
        primal_residual=0.0,
        kkt_residual=1.0,
    )
    return direction, c, change


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_step_passes_and_gets_a_step_size_in_the_interval(seed):
    rng, seen = np.random.default_rng(seed), set()
    for _ in range(200):
        p = Parameters(
            sufficient_decrease=rng.uniform(0.05, 0.9), step_interval=10 ** rng.uniform(-2, 4)
        )
        d, c, change = exact_direction(rng)
        merit, beta, bend = 10 ** rng.uniform(-2, 2), rng.uniform(0.1, 1), 10 ** rng.uniform(-2, 2)
        test = rules.termination_test(d, merit, beta, p)
        seen.add(test)
        if test == 2:
            lowered = rules.merit_parameter(d, merit, p)
            assert 0 < lowered <= (1 - p.merit_decrease) * merit
            merit = lowered
            assert rules.termination_test(d, merit, beta, p) == 1
        ratio = rules.ratio_parameter(d, merit, 1.0, p)
        rule = rules.StepSizeRule(d, merit, ratio, beta, p)
        size, smallest = rule.choose(bend), rule.smallest(bend)
        assert 0 < smallest <= size * (1 + 1e-12)
        assert size <= smallest + p.step_interval * beta**2
        reduction = -merit * d.slope + d.violation - d.step_violation
        varphi = (
            (p.sufficient_decrease - 1) * size * beta * reduction
            + np.linalg.norm(c + size * change)
            - d.violation
            + size * (d.violation - d.step_violation)
            + bend * (size * d.length) ** 2 / 2
        )
        assert varphi <= 1e-10 and rule.excess(size, bend) == pytest.approx(varphi, abs=1e-7)
    assert seen == {1, 2}


@pytest.mark.parametrize(
    "fault",
    [
        {"dual_residual": 0.11},
        {"dual_residual": 101, "kkt_residual": 1e9},
        {"primal_residual": 101},
        {"curvature": -1, "tangential_length": 1e3},
        {"tangential_slope": 1e3, "tangential_length": 1e3},
        {"step_violation": 1e3},
    ],
    ids=str,
)
def test_each_condition_can_refuse_a_step(fault):
    d, *_ = exact_direction(np.random.default_rng(0))
    assert rules.termination_test(d, 1.0, 1.0, Parameters())
    assert not rules.termination_test(replace(d, **fault), 1.0, 1.0, Parameters())
