"""Tracking terms, costs and their gradients as products with the mass matrix.

On a large mesh, that takes a tenth of the time of assembling them.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import ufl
from petsc4py import PETSc
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from sisqo_pde.statement import analysis
from sisqo_pde.statement.constant_expressions import evaluate

_ARITHMETIC = {classes.Sum: np.add, classes.Product: np.multiply, classes.Division: np.divide}
_FIELDS = classes.Coefficient, classes.Argument


class _Product(NamedTuple):
    scale: Expr  # of Constants
    factors: tuple[Expr, ...]  # each the test function, or affine in Functions


class MassProducts(list[_Product]):
    """A scalar or linear form, whose Functions and test function share one nodal space."""

    @classmethod
    def of(cls, form: ufl.Form, space: ufl.FunctionSpace) -> Self | None:
        """None unless it is an exact integral of products of two fields, over the whole mesh."""
        if analysis.has_geometry(form):
            return None
        mass, found = ufl.TrialFunction(space) * ufl.TestFunction(space), cls()
        for integral in expand_derivatives(form).integrals():
            exact = analysis.is_mass_multiple(ufl.Form([integral.reconstruct(integrand=mass)]))
            products = _products(integral.integrand()) if exact else None
            if products is None or any(len(product.factors) != 2 for product in products):
                return None
            found.extend(products)
        return found

    def images(self, mass: PETSc.Mat) -> Iterator[tuple[np.ndarray, Expr]]:
        """For each product, the mass matrix times one factor, and the other factor. Collective."""
        field, image = mass.createVecs()
        for scale, factors in self:
            first, second = sorted(factors, key=lambda f: isinstance(f, classes.Argument))
            field.array_w[:] = _at_nodes(first, field.local_size)
            mass.mult(field, image)
            image.scale(float(evaluate(scale)))
            yield image.array_r, second

    def value(self, mass: PETSc.Mat) -> float:
        """This rank's share of a scalar form."""
        return float(sum(image @ _at_nodes(f, len(image)) for image, f in self.images(mass)))


def _is_constant(node: Expr) -> bool:
    return not any(isinstance(part, _FIELDS) for part in unique_pre_traversal(node))


def _is_affine(node: Expr) -> bool:
    if isinstance(node, classes.Coefficient) or _is_constant(node):
        return True
    if type(node) not in _ARITHMETIC or not all(map(_is_affine, node.ufl_operands)):
        return False
    first, second = map(_is_constant, node.ufl_operands)
    return isinstance(node, classes.Sum) or second or (first and isinstance(node, classes.Product))


def _products(node: Expr) -> list[_Product] | None:
    """Sums inside a factor stay there, so that a small misfit of large values keeps its digits."""
    if _is_constant(node):
        return [_Product(node, ())]
    if isinstance(node, classes.Argument) or _is_affine(node):
        return [_Product(ufl.as_ufl(1.0), (node,))]
    operands = node.ufl_operands
    if isinstance(node, classes.Conj):
        return _products(operands[0])
    if isinstance(node, classes.Power) and operands[1] == ufl.as_ufl(2):
        operands = operands[0], operands[0]
    elif isinstance(node, classes.Division) and _is_constant(operands[1]):
        operands = operands[0], 1 / operands[1]
    elif not isinstance(node, classes.Sum | classes.Product):
        return None
    left, right = map(_products, operands)
    if left is None or right is None:
        return None
    if isinstance(node, classes.Sum):
        return left + right
    found = [_Product(a.scale * b.scale, a.factors + b.factors) for a in left for b in right]
    return found if all(len(product.factors) <= 2 for product in found) else None


def _at_nodes(node: Expr, size: int) -> np.ndarray:
    if isinstance(node, classes.Coefficient):
        return np.asarray(node.x.array[:size])
    if _is_constant(node):
        return evaluate(node)
    with np.errstate(all="ignore"):
        return np.asarray(_ARITHMETIC[type(node)](*(_at_nodes(o, size) for o in node.ufl_operands)))
