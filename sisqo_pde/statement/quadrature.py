"""The quadrature that DOLFINx gives a form, written out so that its derivatives keep it."""

from collections.abc import Hashable
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_arguments,
    extract_elements,
)
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.core.expr import Expr
from ufl.corealg.traversal import cutoff_unique_post_traversal, unique_post_traversal
from ufl.utils.sorting import canonicalize_metadata

_POLYNOMIAL = (
    classes.Terminal,
    classes.Sum,
    classes.Product,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Restricted,
    classes.Conj,
    classes.Variable,
)
_scaling_degrees: dict[Hashable, int] = {}


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """The same form with each integral's rule in its metadata.

    DOLFINx adds up the integrands that share a region and their metadata, and takes one rule for
    the sum. Terms that are split off or differentiated would otherwise get rules of their own.
    """
    groups: dict[Hashable, list[ufl.Integral]] = {}
    for integral in form.integrals():
        for key in _keys(integral):
            groups.setdefault(key, []).append(integral)
    rules = {key: _rule(group) for key, group in groups.items()}
    integrals = []
    for integral in form.integrals():
        own = _rule([integral]) if _is_exact(integral) else None
        regions: dict[Hashable, tuple[dict[str, Any], list[Expr]]] = {}
        for key in _keys(integral):
            # A lower degree that is exact gives the same numbers, for less work.
            rule = own if own and "quadrature_points" not in rules[key] else rules[key]
            regions.setdefault(canonicalize_metadata(rule), (rule, []))[1].append(key[0])
        for rule, tags in regions.values():
            region = integral.subdomain_id() if len(regions) == 1 else tuple(tags)
            integrals.append(integral.reconstruct(subdomain_id=region, metadata=rule))
    return ufl.Form(integrals)


def scaling_degree(integral: ufl.Integral) -> int:
    """What the cells' change of volume adds to the degree of an integrand."""
    key = integral.ufl_domain().ufl_coordinate_element(), integral.integral_type()
    if key not in _scaling_degrees:  # UFL takes a millisecond to tell
        _scaling_degrees[key] = int(compute_integrand_scaling_factor(integral)[1])
    return _scaling_degrees[key]


def freezes_fields(integral: ufl.Integral) -> bool:
    """Whether its rule has one point, and yet it reads something that varies within a cell.

    FFCx 0.11 takes such a value for constant, and reuses it under the other rules of the form.
    """
    rule = integral.metadata()
    if "quadrature_weights" in rule:
        return len(rule["quadrature_weights"]) == 1
    if rule.get("quadrature_degree", -1) > 1:
        return False
    integrand = expand_derivatives(integral.integrand())
    if rule.get("quadrature_degree", -1) < 0 and estimate_total_polynomial_degree(integrand) > 1:
        return False
    if not integral.ufl_domain().is_piecewise_linear_simplex_domain():
        return True
    leaves = [False] * classes.Expr._ufl_num_typecodes_
    leaves[classes.Grad._ufl_typecode_] = True
    return any(
        isinstance(node, classes.Coefficient | classes.SpatialCoordinate | classes.Grad)
        and not extract_arguments(node)
        and estimate_total_polynomial_degree(node) > 0
        for node in cutoff_unique_post_traversal(integrand, leaves)
    )


def _keys(integral: ufl.Integral) -> list[tuple[Hashable, ...]]:
    tags, metadata = integral.subdomain_id(), canonicalize_metadata(integral.metadata())
    shared = integral.ufl_domain(), integral.integral_type(), metadata
    return [(tag, *shared) for tag in (tags if isinstance(tags, tuple) else [tags])]


def _rule(group: list[ufl.Integral]) -> dict[str, Any]:
    metadata = dict(group[0].metadata())
    for element in extract_elements(ufl.Form(group)):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            custom = {"quadrature_points": points, "quadrature_weights": weights}
            return metadata | custom | {"quadrature_rule": "custom", "quadrature_degree": 0}
    if metadata.get("quadrature_degree", -1) < 0:
        integrands = (expand_derivatives(integral.integrand()) for integral in group)
        degree = max(map(estimate_total_polynomial_degree, integrands))
        metadata["quadrature_degree"] = degree + scaling_degree(group[0])
    return metadata


def _is_exact(integral: ufl.Integral) -> bool:
    """Whether the integrand is a polynomial on each cell, which its own rule integrates exactly."""
    if integral.metadata() or not integral.ufl_domain().is_piecewise_linear_simplex_domain():
        return False
    elements = extract_elements(integral)
    if any(e.has_custom_quadrature or e.polyset_type.name != "standard" for e in elements):
        return False  # values at points, or piecewise polynomials
    for node in unique_post_traversal(expand_derivatives(integral.integrand())):
        if isinstance(node, _POLYNOMIAL):
            continue
        last = node.ufl_operands[-1]
        if isinstance(node, classes.Power) and isinstance(last, classes.IntValue) and int(last) > 0:
            continue
        fixed = [last] if isinstance(node, classes.Division) else node.ufl_operands
        if not all(map(_is_constant, fixed)):
            return False
    return True


def _is_constant(expression: Expr) -> bool:
    varying = classes.FormArgument | classes.SpatialCoordinate
    return not any(isinstance(node, varying) for node in unique_post_traversal(expression))
