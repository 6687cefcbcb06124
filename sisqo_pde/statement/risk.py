"""What to minimize in place of the mean of a random objective."""

import math
from dataclasses import dataclass
from numbers import Real

from sisqo_pde.errors import InputError


@dataclass(frozen=True)
class CVaR:
    """The conditional value at risk: `CVaR(0.9)` is the mean of the worst tenth.

    Args:
        level: The share of the samples that does not count, at least 0 and below 1.

    Raises:
        InputError: The level is outside that range.
    """

    level: float

    def __post_init__(self) -> None:
        if not (isinstance(self.level, Real) and 0 <= self.level < 1):
            raise InputError(
                f"The level of CVaR must be at least 0 and below 1, not {self.level!r}. "
                "CVaR(0.9) is the mean of the worst tenth."
            )


class UnsmoothedCVaR(CVaR):
    """For those who ask for its value and derivatives, and run no method of multipliers."""


@dataclass(frozen=True)
class MeanVariance:
    """The mean plus `weight` times the variance, which has no Bessel's correction.

    Args:
        weight: At least 0, in the inverse of the objective's unit.

    Raises:
        InputError: The weight is negative or not finite.
    """

    weight: float

    def __post_init__(self) -> None:
        if not (isinstance(self.weight, Real) and 0 <= self.weight < math.inf):
            raise InputError(
                f"The weight of MeanVariance must be finite and at least 0, not {self.weight!r}."
            )


type Risk = CVaR | MeanVariance


def checked_risk(risk: object) -> Risk | None:
    """None if it is the mean."""
    if risk is not None and not isinstance(risk, CVaR | MeanVariance):
        raise InputError(f"risk must be CVaR(level), MeanVariance(weight) or None, not {risk!r}.")
    return None if risk in (CVaR(0), MeanVariance(0)) else risk
