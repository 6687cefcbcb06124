"""The paper's eleven CUTEst problems as CasADi expressions.

The LUKVLE family is from Luksan and Vlcek, Technical Report 767, Czech Academy of Sciences, 1999.
Where CUTEst's encoding of a problem departs from its source, CUTEst rules: the paper ran that.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np


class Formula(NamedTuple):
    """Minimise `objective` over `variables` subject to `constraints = 0`."""

    variables: ca.SX
    objective: ca.SX
    constraints: ca.SX
    start: np.ndarray
    curvature: ca.SX | None = None  # the objective's Hessian, where CasADi is slow to derive it


def elec(electrons: int) -> Formula:
    """Thomson's problem: the Coulomb energy of electrons on the unit sphere."""
    x = ca.SX.sym("x", 3 * electrons)
    position = ca.reshape(x, 3, electrons)
    first, second = (index.tolist() for index in np.triu_indices(electrons, 1))
    gaps = ca.vec(position[:, first] - position[:, second])
    # In the gaps, which are linear in x, the Hessian is block diagonal and quick to derive.
    free = ca.SX.sym("gap", 3, len(first))
    energy = ca.sum2(1 / ca.sqrt(ca.sum1(free**2)))
    blocks = ca.hessian(energy, ca.vec(free))[0]
    energy, blocks = ca.substitute([energy, blocks], [ca.vec(free)], [gaps])
    chain = ca.jacobian(gaps, x)
    azimuth = 2 * np.pi * np.arange(1, electrons + 1) / electrons
    polar = np.pi * np.arange(electrons) / electrons
    start = np.c_[np.cos(azimuth) * np.sin(polar), np.sin(azimuth) * np.sin(polar), np.cos(polar)]
    return Formula(x, energy, ca.sum1(position**2).T - 1, start.ravel(), chain.T @ blocks @ chain)


def lch(sites: int) -> Formula:
    """The energy of one electron, with wave function p + iq, on an elastic ring displaced by u."""
    x = ca.SX.sym("x", 3 * sites)
    p, q, u = ca.vertsplit(x, sites)
    before, after = (np.roll(np.arange(sites), shift).tolist() for shift in (1, -1))
    density = p**2 + q**2
    energy = (
        -1.549429 * (p * (p[before] + p[after]) + q * (q[before] + q[after]))
        + 62 * (u[after] - u[before]) * density
        + 650 * (u[before] - u) ** 2
    )
    start = np.r_[np.full(2 * sites, (2 * sites) ** -0.5), 0.1 * np.arange(1, sites + 1)]
    return Formula(x, ca.sum1(energy), ca.sum1(density) - 1, start)


def lukvle1(n: int) -> Formula:
    """Chained Rosenbrock function, trigonometric-exponential constraints."""
    x = ca.SX.sym("x", n)
    terms = 100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2
    left, middle, right = x[:-2], x[1:-1], x[2:]
    rows = _trigonometric(middle, right) + 4 * middle - left * ca.exp(left - middle) - 3
    return Formula(x, ca.sum1(terms), rows, np.resize([-1.2, 1.0], n))


def lukvle3(n: int) -> Formula:
    """Chained Powell singular function, one constraint at each end; n is even."""
    x = ca.SX.sym("x", n)
    a, b, c, d = _quadruples(x)
    terms = (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4
    rows = ca.vertcat(_trigonometric(x[0], x[1]), 4 * x[-2] - x[-2] * ca.exp(x[-2] - x[-1]) - 3)
    return Formula(x, ca.sum1(terms), rows, np.resize([3.0, -1.0, 0.0, 1.0], n))


def lukvle4(n: int) -> Formula:
    """Chained Cragg-Levy function, tridiagonal constraints; n is even.

    CUTEst adds the first half of the constraints into the objective's tangent terms.
    """
    x = ca.SX.sym("x", n)
    a, b, c, d = _quadruples(x)
    rows, half = _tridiagonal(x[:-2], x[1:-1], x[2:]), n // 2 - 1
    tangent = ca.tan(c - d) + c - d + rows[:half]
    terms = (ca.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + tangent**4 + a**8 + (d - 1) ** 2
    return Formula(x, ca.sum1(terms), rows[half:], np.resize([1.0, 2.0, 2.0, 2.0], n))


def lukvle6(n: int) -> Formula:
    """Generalised Broyden banded function, exponential constraints; n is odd."""
    x = ca.SX.sym("x", n)
    neighbour = x * (1 + x)
    band = ca.vertcat(*(ca.sum1(neighbour[max(i - 5, 0) : min(i + 2, n)]) for i in range(n)))
    terms = ca.fabs((2 + 5 * x**2) * x + 1 + band) ** (7 / 3)
    gap, middle = x[:-2:2] - x[2::2], x[1::2]
    rows = 4 * middle - gap * ca.exp(gap - middle) - 3
    return Formula(x, ca.sum1(terms), rows, np.full(n, 3.0))


def lukvle7(n: int) -> Formula:
    """Trigonometric tridiagonal function, two five-diagonal constraints at each end."""
    x = ca.SX.sym("x", n)
    sine = ca.vertcat(0, ca.sin(x), 0)
    terms = ca.DM(np.arange(1.0, n + 1)) * (1 - ca.cos(x) + sine[:-2] - sine[2:])
    rows = ca.vertcat(
        4 * (x[0] - x[1] ** 2) + x[1] - x[2] ** 2,
        _tridiagonal(x[0], x[1], x[2]) + x[2] - x[3] ** 2,
        _tridiagonal(x[-3], x[-2], x[-1]) + x[-3] ** 2 - x[-4],
        8 * x[-1] * (x[-1] ** 2 - x[-2]) + 2 * x[-1] + x[-2] ** 2 - x[-3],
    )
    return Formula(x, ca.sum1(terms), rows, np.ones(n))


def lukvle9(n: int) -> Formula:
    """Modified Brown function, three seven-diagonal constraints at each end; n is even."""
    x = ca.SX.sym("x", n)
    odd, gap = x[::2], x[::2] - x[1::2]
    terms = odd**2 / 1000 - gap + ca.exp(20 * gap)

    def ahead(i: int) -> ca.SX:
        return x[i] - x[i + 1] ** 2

    def behind(i: int) -> ca.SX:
        return x[i] ** 2 - x[i - 1]

    rows = ca.vertcat(
        4 * ahead(0) + ahead(1) + ahead(2),
        _tridiagonal(x[0], x[1], x[2]) + x[0] ** 2 + ahead(2) + ahead(3),
        _tridiagonal(x[1], x[2], x[3]) + x[0] ** 2 + behind(1) + ahead(3) + ahead(4),
        _tridiagonal(x[-4], x[-3], x[-2]) + behind(-4) + behind(-5) + ahead(-2) + x[-1],
        _tridiagonal(x[-3], x[-2], x[-1]) + behind(-3) + behind(-4) + x[-1],
        8 * x[-1] * behind(-1) + 2 * x[-1] + behind(-2) + behind(-3),
    )
    return Formula(x, ca.sum1(terms), rows, np.full(n, -1.0))


def lukvle10(n: int) -> Formula:
    """Generalised Brown function, Broyden tridiagonal constraints; n is even."""
    x = ca.SX.sym("x", n)
    odd, even = x[::2] ** 2, x[1::2] ** 2
    rows = (3 - 2 * x[1:-1]) * x[1:-1] + 1 - x[:-2] - 2 * x[2:]
    terms = odd ** (even + 1) + even ** (odd + 1)
    return Formula(x, ca.sum1(terms), rows, np.resize([-1.0, 1.0], n))


def lukvle13(n: int) -> Formula:
    """Chained Hock-Schittkowski problem 48; n - 2 is a multiple of 3.

    CUTEst advances the objective by three variables a link, and the constraints by two.
    """
    x = ca.SX.sym("x", n)
    links = (n - 2) // 3
    a, b, c, d, e = (x[i : i + 3 * links - 2 : 3] for i in range(5))
    terms = (a - 1) ** 2 + (b - c) ** 2 + (d - e) ** 4
    a, b, c, d, e = (x[i : i + 2 * links - 1 : 2] for i in range(5))
    rows = _interleave(a + b**2 + c + d + 4 * e - 5, c**2 - 2 * (d + e) - 3)
    return Formula(x, ca.sum1(terms), rows, np.resize([3.0, 5.0, -3.0], n))


def orthregc(points: int) -> Formula:
    """Orthogonal regression: fit a conic to points scattered about a tilted ellipse."""
    # The scatter amplifies CUTEst's truncation of pi, so it is kept.
    angle = 2 * 3.1415926535 * np.arange(points) / points
    ellipse = (2 * np.cos(angle) + 1j * np.sin(angle)) * np.exp(2j)
    scattered = ellipse * (1 + 0.2 * np.cos(237.1531 * angle))
    data = np.c_[scattered.real, scattered.imag].ravel()
    x = ca.SX.sym("x", 5 + 2 * points)
    s, t = x[5::2], x[6::2]
    rows = x[0] * s**2 + 2 * x[1] * s * t + x[2] * t**2 - 2 * (x[3] * s + x[4] * t) - 1
    return Formula(x, ca.sumsqr(x[5:] - data), rows, np.r_[1.0, 0.0, 1.0, 1.0, 1.0, data])


def _trigonometric(a: ca.SX, b: ca.SX) -> ca.SX:
    return 3 * a**3 + 2 * b - 5 + ca.sin(a - b) * ca.sin(a + b)


def _tridiagonal(left: ca.SX, middle: ca.SX, right: ca.SX) -> ca.SX:
    return 8 * middle * (middle**2 - left) - 2 * (1 - middle) + 4 * (middle - right**2)


def _quadruples(x: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    return x[:-2:2], x[1:-2:2], x[2::2], x[3::2]


def _interleave(first: ca.SX, second: ca.SX) -> ca.SX:
    return ca.vec(ca.horzcat(first, second).T)


# Each with the smallest size argument that gives the paper's n + m >= 500.
PROBLEMS: dict[str, tuple[Callable[[int], Formula], int]] = {
    "ELEC": (elec, 125),
    "LCH": (lch, 167),
    "LUKVLE1": (lukvle1, 251),
    "LUKVLE3": (lukvle3, 498),
    "LUKVLE4": (lukvle4, 334),
    "LUKVLE6": (lukvle6, 335),
    "LUKVLE7": (lukvle7, 496),
    "LUKVLE9": (lukvle9, 494),
    "LUKVLE10": (lukvle10, 252),
    "LUKVLE13": (lukvle13, 302),
    "ORTHREGC": (orthregc, 165),
}
