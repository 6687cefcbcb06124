"""Evaluate a UFL expression of Constants as compiled code would, without compiling it.

UFL's own evaluation raises on an overflow or a division by zero, where C goes on with an infinity.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from ufl import classes
from ufl.core.expr import Expr

_OPERATIONS: dict[str, Callable[..., np.float64]] = {
    name: getattr(np, name.lower())
    for name in ("Abs", "Power", "Sqrt", "Exp", "Cos", "Sin", "Tan", "Cosh", "Sinh", "Tanh")
} | {
    **dict(Sum=np.add, Product=np.multiply, Division=np.divide, Ln=np.log, Erf=special.erf),
    **dict(Acos=np.acos, Asin=np.asin, Atan=np.atan, Atan2=np.atan2),
    **dict(MinValue=np.fmin, MaxValue=np.fmax, Conj=np.conj, Real=np.real, Imag=np.imag),
    **dict(BesselJ=special.jv, BesselY=special.yv, BesselI=special.iv, BesselK=special.kv),
    **dict(EQ=np.equal, NE=np.not_equal, LT=np.less, GT=np.greater),
    **dict(LE=np.less_equal, GE=np.greater_equal, NotCondition=np.logical_not),
    **dict(AndCondition=np.logical_and, OrCondition=np.logical_or),
}

type Known = Mapping[Expr, ArrayLike]


def evaluate(expression: Expr, known: Known | None = None) -> np.ndarray:
    """Call `expand_derivatives` first. A Constant that is not `known` has its present value."""
    values = np.empty(expression.ufl_shape)
    with np.errstate(all="ignore"):
        for component in np.ndindex(values.shape):
            values[component] = _entry(known or {}, expression, component, {})
    return values


def _entry(
    known: Known, node: Expr, component: tuple[int, ...], indices: dict[classes.Index, int]
) -> np.float64:
    entry, operands = partial(_entry, known), node.ufl_operands
    match node:
        case classes.ConstantValue():
            return np.float64(node.evaluate((), {}, component, None))
        case classes.Terminal():
            value = known.get(node)
            return np.float64(np.asarray(node.value if value is None else value)[component])
        case classes.Variable():
            return entry(operands[0], component, indices)
        case classes.Indexed():
            fixed = (indices[i] if isinstance(i, classes.Index) else int(i) for i in operands[1])
            return entry(operands[0], tuple(fixed), indices)
        case classes.ComponentTensor():
            return entry(operands[0], (), indices | dict(zip(operands[1], component, strict=True)))
        case classes.IndexSum():
            choices = (indices | {node.index(): k} for k in range(node.dimension()))
            return np.sum([entry(operands[0], component, choice) for choice in choices])
        case classes.ListTensor():
            return entry(operands[component[0]], component[1:], indices)
        case classes.Conditional():
            return entry(operands[1 if entry(operands[0], (), indices) else 2], component, indices)
    return _OPERATIONS[type(node).__name__](*(entry(o, component, indices) for o in operands))
