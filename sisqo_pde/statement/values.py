"""The one conversion from a user's value to the entries of a Function or a Constant."""

import inspect
from collections.abc import Callable
from functools import cached_property, partial
from numbers import Integral

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.core.expr import Expr

from sisqo_pde.errors import InputError
from sisqo_pde.process.compiler import precompiled
from sisqo_pde.statement.constant_expressions import evaluate
from sisqo_pde.statement.elements import (
    entries_of,
    in_input_order,
    is_nodal,
    node_coordinates,
    unmixed_parts,
)
from sisqo_pde.statement.points import evaluation_at

type Value = ArrayLike | Expr | Callable[..., ArrayLike]  # Functions and Constants are Expr

_KEPT_EXPRESSIONS = 8  # enough for the bounds of a field; endless samples must not pile up


def numbers(value: object, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiub":
            return array.astype(float, copy=False)
    except ValueError:
        pass
    raise InputError(f"{name} must be made of real numbers, but is a {type(value).__name__}.")


def require_count(name: str, value: object, least: int, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} can be at most {most:,}, not {int(value):,}.")


def accepts(function: Callable[..., object], count: int) -> bool:
    """Whether the function can be called with this many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in without a signature
        pass
    return True


def varies_in_space(expression: Expr) -> bool:
    return bool(extract_type(expression, (classes.FormArgument, classes.GeometricQuantity)))


def refresh_ghosts(*given: object) -> None:
    """Copy owned entries to their ghosts, in every Function of these forms or values. Collective.

    A user who writes through `x.petsc_vec` sets only the owned ones.
    """
    for value in given:
        if isinstance(value, ufl.Form | Expr):
            for function in extract_coefficients(value):
                if isinstance(function, fem.Function):
                    function.x.scatter_forward()


def on_domain(constant: fem.Constant, domain: ufl.Mesh) -> fem.Constant:
    """A Constant that shares this one's value. FFCx fails on one from a mesh of other cells."""
    twin = fem.Constant(domain, constant.value)
    twin._cpp_object = constant._cpp_object
    return twin


class Conversion:
    """Gives the entries that make `like` equal to a value, ghosts included.

    A scalar stands for every component. `like` may live on a submesh of `parent`, and is not
    changed. Calls are collective, and the array that they return may be the user's own.
    """

    def __init__(self, like: fem.Function | fem.Constant, parent: mesh.Mesh | None = None) -> None:
        self._shape, self._parent = like.ufl_shape, parent
        self._is_field = isinstance(like, fem.Function)
        self.space: fem.FunctionSpace = getattr(like, "function_space", None)
        self._compiled: dict[Expr, list[fem.Expression]] = {}
        if (space := self.space) is not None:
            if space.component():
                raise InputError("A view from .sub() cannot be given values. Use its Function.")
            self._nodal = is_nodal(space) and not space.ufl_element().is_symmetric

    def __call__(self, value: Value, name: str) -> np.ndarray:
        """`name` is what a message calls the value."""
        if isinstance(value, Expr):
            if value.ufl_shape not in ((), self._shape):
                raise InputError(f"{name} needs the shape {self._shape}, not {value.ufl_shape}.")
            if varies_in_space(value):
                return self._from_field(value, name)
            value = evaluate(expand_derivatives(value))
        elif self._is_field and callable(value):
            return self._from_function(value, name)
        array = numbers(value, name)
        if array.shape in ((), self._shape):
            uniform = np.broadcast_to(array, self._shape)
            if not self._is_field:
                return uniform
            if self._nodal:
                return np.tile(uniform.ravel(), len(self._scratch.x.array) // uniform.size)
            return self._from_function(lambda x: np.outer(uniform, np.ones(x.shape[1])), name)
        if not self._is_field:
            raise InputError(f"{name} needs the shape {self._shape}, not {array.shape}.")
        return in_input_order(self.space, array, name)

    @cached_property
    def _scratch(self) -> fem.Function:
        return fem.Function(self.space)

    @cached_property
    def _nodes(self) -> np.ndarray:
        return np.ascontiguousarray(node_coordinates(self.space).T)

    @cached_property
    def _cells(self) -> np.ndarray:
        return np.arange(len(self.space.dofmap.list), dtype=np.int32)

    def _from_function(self, function: Callable[..., ArrayLike], name: str) -> np.ndarray:
        def at(x: np.ndarray) -> np.ndarray:
            try:
                values = numbers(function(x), name)
            except TypeError:
                if accepts(function, 1):
                    raise
                raise InputError(f"{name} must be a function of x alone.") from None
            shape = self.space.value_size, x.shape[1]
            if not values.ndim:
                return np.broadcast_to(values, shape)
            if values.size != np.prod(shape) or (shape[0] > 1 and values.shape[-1] != shape[1]):
                raise InputError(
                    f"{name}: the function returned the shape {values.shape} for {shape[1]} "
                    f"points, but {shape[0]} value(s) per point are needed, in the shape {shape}."
                )
            return values.reshape(shape)

        if self._nodal:  # once per node, where `interpolate` evaluates once per cell around it
            return at(self._nodes).T.ravel()
        return self._interpolated(lambda _, x: at(x))

    def _from_field(self, value: Expr, name: str) -> np.ndarray:
        if not self._is_field:
            raise InputError(f"{name} cannot depend on a field or on the coordinates.")
        if extract_type(value, classes.Argument):
            raise InputError(f"{name} cannot hold a test or trial function.")
        domain, size = self.space.mesh, self.space.value_size
        local = self._on_own_mesh(value, name)
        if isinstance(local, fem.Function):
            if local.function_space == self.space:
                return local.x.array
            elements = local.ufl_element(), self.space.ufl_element()
            plain = not any(e.is_mixed or e.is_quadrature or e.is_symmetric for e in elements)
            if self._nodal and local.ufl_shape == self._shape and plain:
                self._scratch.interpolate(local)  # needs no compiler
                return self._scratch.x.array.copy()
        if (compiled := self._compiled.get(local)) is None:
            if len(self._compiled) == _KEPT_EXPRESSIONS:
                self._compiled.clear()
            compiled = self._compiled[local] = [
                fem.Expression(*source, domain.comm, jit_options=precompiled(domain.comm, source))
                for part in unmixed_parts(self.space)
                for source in [(local, part.element.interpolation_points)]
            ]

        def at(part: int, x: np.ndarray) -> np.ndarray:
            values = compiled[part].eval(domain, self._cells)
            rows = values.reshape(x.shape[1], size if local.ufl_shape else 1).T
            return np.broadcast_to(rows, (size, x.shape[1]))

        return self._interpolated(at)

    def _interpolated(self, values_at: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
        """`values_at` gives all components, at the interpolation points of the numbered part."""
        first, entries = 0, self._scratch.x.array
        infinite: list[tuple[np.ndarray, float]] = []

        def own_rows(number: int, space: fem.FunctionSpace, x: np.ndarray) -> np.ndarray:
            rows = values_at(number, x)[first : first + space.value_size]
            # An absent bound must stay infinite, but moments would make a NaN of it.
            infinite.extend((entries_of(space), v) for v in (-np.inf, np.inf) if (rows == v).all())
            return np.ascontiguousarray(rows)

        for number, part in enumerate(unmixed_parts(self._scratch)):
            # DOLFINx crashes if it is asked to interpolate into a whole mixed space.
            part.interpolate(partial(own_rows, number, part.function_space), self._cells)
            first += part.function_space.value_size
        for where, value in infinite:
            entries[where] = value
        return entries.copy()

    def _on_own_mesh(self, value: Expr, name: str) -> Expr:
        """The value, with the terminals from the parent mesh moved to the submesh."""
        own = self.space.mesh
        domain, moved = own.ufl_domain(), {}
        kinds = classes.Coefficient, classes.Constant, classes.GeometricQuantity
        for terminal in ufl.corealg.traversal.traverse_unique_terminals(value):
            if not isinstance(terminal, kinds) or ufl.domain.extract_domains(terminal) == (domain,):
                continue
            if isinstance(terminal, fem.Constant):
                moved[terminal] = on_domain(terminal, domain)
            elif isinstance(terminal, classes.SpatialCoordinate):
                moved[terminal] = ufl.SpatialCoordinate(domain)
            elif self._parent is not None and (
                isinstance(terminal, fem.Function)
                and terminal.function_space.mesh.ufl_domain() == self._parent.ufl_domain()
                and not extract_type(value, classes.Derivative)
            ):
                moved[terminal] = self._restricted(terminal)
            else:
                raise InputError(f"{name} lives on another mesh. Interpolate it first.")
        return moved.get(value, ufl.replace(value, moved)) if moved else value

    def _restricted(self, function: fem.Function) -> fem.Function:
        """A Function of the parent mesh, at the nodes of the submesh."""
        own, degree = self.space.mesh, self.space.ufl_element().degree
        element = "Lagrange" if degree else "DG", degree, function.ufl_shape or None
        target = fem.Function(fem.functionspace(own, element))
        points = target.function_space.tabulate_dof_coordinates()
        values = evaluation_at(function.function_space, points, "A field")
        entries = values.createVecRight()
        entries.array[:] = function.x.array[: entries.local_size]
        target.x.array[:] = (values @ entries).array_r
        return target
