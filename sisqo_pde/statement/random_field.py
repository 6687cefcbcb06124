"""Random fields with a Matérn covariance, as sums of random waves.

This is the randomization method of Kraichnan (1970). Each sample has wave numbers of its own, from
the covariance's spectral density. So the covariance is exact on any mesh, also at its boundary.
Given its wave numbers a sample is Gaussian, and they are spread so evenly over the scales and the
directions that it hardly matters which they are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy

from sisqo_pde.errors import InputError
from sisqo_pde.sampling.draws import VERSION, current_version
from sisqo_pde.sampling.sources import MOST_SAMPLES
from sisqo_pde.statement.values import require_count
from sisqo_pde.statement.waves import Points

type Field = Callable[[np.ndarray], np.ndarray]

_MOST_WAVES = 100_000  # each costs a cosine at every node, in every sample

_STEPS = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1  # multiples of these fill [0, 1) evenly


class _Noise(NamedTuple):
    """All that is random in a sample. Every version takes the same numbers from a generator."""

    normals: np.ndarray
    offsets: np.ndarray  # within the strata
    amplitudes: np.ndarray  # with Rayleigh's, each wave's value at a point is Gaussian
    phases: np.ndarray


def _stratified(noise: _Noise, nu: float, flat: bool) -> tuple[np.ndarray, np.ndarray]:
    """The wave numbers for the length 1, and each wave's share of the variance.

    Differences over short distances depend on the rare short waves, and means over large regions
    on the rare long ones. So both get more waves than their share, each with less weight.
    If `flat`, the numbers along z are not needed, and may be zero.
    """
    count = len(noise.offsets)
    index, power = np.arange(count), min(3.0, count**0.25)
    place = ((index + noise.offsets) / count).clip(1e-9, 1 - 1e-9)
    rest = 1 - place
    odds = (rest / place) ** power  # against a wave being shorter, in the plane of x and y
    weights = power / count * odds / ((1 + odds) ** 2 * place * rest)
    shifts, numbers = scipy.special.ndtr(noise.normals[:2, 0]), np.zeros((3, count))
    square = 2 * np.log1p(odds)
    if math.isfinite(nu):  # Student's t in the plane, and then along z given that
        square = 2 * nu * np.expm1(square / (2 * nu))
    turn = np.pi * ((_STEPS[0] * index + shifts[0]) % 1)
    numbers[0], numbers[1] = np.cos(turn), np.sin(turn)
    numbers *= np.sqrt(square)
    if not flat:
        height = (1 + (_STEPS[1] * index + shifts[1]) % 1) / 2
        if math.isfinite(nu):
            along = scipy.special.stdtrit(2 * nu + 2, height)
            along *= np.sqrt((2 * nu + square) / (2 * nu + 2))
        else:
            along = scipy.special.ndtri(height)
        numbers[2] = np.copysign(along, noise.normals[2])
    return numbers, weights


def _released(noise: _Noise, nu: float) -> np.ndarray:
    """The wave numbers of version 1, whose waves have equal shares."""
    if not math.isfinite(nu):
        return noise.normals
    count = len(noise.offsets)
    shares = (np.arange(count) + 1 - noise.offsets) / count
    return noise.normals * np.sqrt(nu / scipy.special.gammaincinv(nu, shares))


@dataclass(frozen=True, eq=False)
class RandomField:
    """A scalar Gaussian or log-normal field. Its samples are functions of the coordinates.

    Args:
        mean: Of the field itself, also if it is log-normal. A number, or a function of the
            coordinates.
        std: Its standard deviation, likewise.
        length: The correlation length, or a list with one for each axis.
        lognormal: Whether the field's logarithm is the Gaussian one, so that it is positive.
        smoothness: Matérn's nu. 0.5 gives the correlation exp(-r / length), and infinity
            exp(-r² / (2 length²)).
        waves: In each sample. More bring the joint law of several points nearer to a Gaussian.
        version: 1 gives the draws of release 0.2.0. By default a resumed run has those it had.

    Raises:
        InputError: An argument is out of range.
    """

    mean: float | Field
    std: float | Field
    length: float | Sequence[float]
    _: KW_ONLY
    lognormal: bool = False
    smoothness: float = 1.5
    waves: int = 128
    version: int | None = None

    def __post_init__(self) -> None:
        lengths: Any = self.length if np.ndim(self.length) else [self.length]
        if not (
            0 < len(lengths) <= 3 and all(isinstance(a, Real) and float(a) > 0 for a in lengths)
        ):
            raise InputError(
                "The length of a RandomField must be a number above 0, or one for each axis, "
                f"not {self.length!r}."
            )
        if not (isinstance(self.smoothness, Real) and self.smoothness >= 0.25):
            raise InputError(f"smoothness must be at least 0.25, not {self.smoothness!r}.")
        require_count("waves", self.waves, 1, _MOST_WAVES)
        if self.version not in (None, 1, VERSION):
            raise InputError(f"version must be 1 or {VERSION}, not {self.version!r}.")
        if not all(callable(a) or isinstance(a, Real) for a in (self.mean, self.std)):
            raise InputError(
                "The mean and std of a RandomField must be numbers or functions of the coordinates."
            )
        self._check(*(1.0 if callable(a) else a for a in (self.mean, self.std)))

    def draw(self, rng: np.random.Generator) -> Field:
        """One sample, as a value for a random Function or for `Function.interpolate`.

        Args:
            rng: The generator that a Distribution or a Stream is given.
        """
        count = self.waves
        normals = rng.normal(size=(3, count))
        offsets = rng.random(count) if math.isfinite(self.smoothness) else None
        amplitudes, phases = rng.rayleigh(size=count), rng.random(count)
        if offsets is None:
            offsets = scipy.special.ndtr(np.r_[normals[0, 1:], normals[1, -1]])
        return partial(self._at, _Noise(normals, offsets, amplitudes, phases))

    def samples(self, count: int, seed: int = 0) -> Sequence[Field]:
        """A column for a FiniteSum. Its entries are made when they are read.

        Args:
            count: How many.
            seed: Give each independent input another one.

        Raises:
            InputError: One of them is no whole number in range.
        """
        require_count("count", count, 1, MOST_SAMPLES)
        require_count("seed", seed, 0)
        return _Column(self, count, seed)

    def _check(self, mean: float | np.ndarray, std: float | np.ndarray) -> None:
        if not (np.isfinite(mean).all() and np.isfinite(std).all() and np.all(std >= 0)):
            raise InputError("A RandomField needs a finite mean, and a finite std of at least 0.")
        if self.lognormal and not np.all(mean > 0):
            raise InputError(
                "A log-normal RandomField needs a mean above 0: that of the field itself, "
                "not of its logarithm."
            )

    def _waves(self, noise: _Noise, flat: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The turns per unit along each axis, above those at the origin. And the amplitudes."""
        if (self.version or current_version()) == 1:
            numbers = _released(noise, self.smoothness)
            amplitudes = noise.amplitudes / math.sqrt(self.waves)
        else:
            numbers, weights = _stratified(noise, self.smoothness, flat)
            amplitudes = noise.amplitudes * np.sqrt(weights)
        turns = np.empty((4, self.waves))
        turns[:3], turns[3] = numbers / self._periods, noise.phases
        return turns, amplitudes

    @cached_property
    def _periods(self) -> np.ndarray:
        """Of the wave number 1, along each axis."""
        return 2 * np.pi * np.resize(self.length, 3)[:, None]

    @cached_property
    def _latest(self) -> list[Points]:
        """Sample after sample is taken at the same points."""
        return []

    def _at(self, noise: _Noise, x: np.ndarray) -> np.ndarray:
        if not (self._latest and np.array_equal(self._latest[0].x, x)):
            self._latest[:] = [Points(x, self.waves)]
        [points] = self._latest
        normal = points.sum(*self._waves(noise, points.flat))
        mean, std = (np.asarray(a(x)) if callable(a) else a for a in (self.mean, self.std))
        if callable(self.mean) or callable(self.std):
            self._check(mean, std)
        if not self.lognormal:
            return mean + std * normal
        variance = np.log1p((std / mean) ** 2)
        return mean * np.exp(np.sqrt(variance) * normal - variance / 2)


@dataclass(frozen=True)
class _Column(Sequence[Field]):
    field: RandomField
    size: int
    seed: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(self.size)[index]]
        # The last word keeps these apart from the samples of a Distribution.
        return self.field.draw(np.random.default_rng([self.seed, range(self.size)[index], 2]))
