"""Forms that have the value of a given one, and are cheaper to assemble."""

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Expr, IntValue, Zero
from ufl.corealg.multifunction import MultiFunction


class _Products(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, node: Expr, base: Expr, exponent: Expr) -> Expr:
        if isinstance(exponent, IntValue) and int(exponent) in (3, 4):
            return base**2 * base ** (int(exponent) - 2)
        return self.reuse_if_untouched(node, base, exponent)


def without_cubes(form: ufl.Form) -> ufl.Form:
    """FFCx writes a cube as a call of pow, which takes longer than the rest of a simple kernel."""
    return map_integrand_dags(_Products(), form)


class _AtZero(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, function: fem.Function) -> None:
        super().__init__()
        self._function = function

    def coefficient(self, node: Expr) -> Expr:
        return Zero(node.ufl_shape) if node is self._function else node

    def grad(self, node: Expr, operand: Expr) -> Expr:
        if isinstance(operand, Zero):
            return Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
        return self.reuse_if_untouched(node, operand)

    restricted = grad


def at_zero(forms: list[ufl.Form], function: fem.Function) -> list[ufl.Form]:
    """What is left of the forms where the function is zero. They must be affine in it."""
    left = (map_integrand_dags(_AtZero(function), expand_derivatives(form)) for form in forms)
    return [form for form in left if not form.empty()]
