"""The density of material as a control."""

import math
from numbers import Real
from typing import Self

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from sisqo_pde.errors import InputError
from sisqo_pde.process.parallel import together
from sisqo_pde.statement.controls import FilteredControl
from sisqo_pde.statement.densities.regions import Regions, nodes_in
from sisqo_pde.statement.values import Conversion, Value

CELLS = tuple(
    basix.CellType[name]
    for name in ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
# A cone filter of the radius 2 sqrt(3) length smooths as much (Lazarov and Sigmund, 2011).
_RADIUS = 2 * math.sqrt(3)


class Density(FilteredControl):
    """The share of material at each point, as a control: `Density(mesh, length=0.03)`. Collective.

    The optimizer chooses a design z between 0 and 1. Forms and results see the filtered density
    rho, with `-length**2 * lap(rho) + rho = z`. The Density is the Function that holds rho.

    Args:
        mesh: That of the state.
        length: Of the filter, in the unit of the mesh. Members come out at least about four times
            as thick.
        start: A number from 0 to 1, a function of x, a Function or a UFL expression.
        solid: Where rho stays 1: a measure such as `dx(2)` or `ds(3)`, a function of x that is
            true there, or a list of those.
        void: Likewise, where it stays 0. A node that is in both is solid.
        sharpness: Of `projected`, at the end of a solve.

    Raises:
        InputError: The filter is shorter than the cells, a region has no node, or a number is out
            of range.
    """

    def __init__(
        self,
        mesh: Mesh,
        length: float,
        start: Value = 0.5,
        *,
        solid: Regions = (),
        void: Regions = (),
        sharpness: float = 8.0,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"A Density takes a mesh first, not a {type(mesh).__name__}.")
        if mesh.basix_cell() not in CELLS:
            raise InputError(
                f"A Density cannot live on cells of the type {mesh.basix_cell().name}."
            )
        for name, number in (("length", length), ("sharpness", sharpness)):
            if not (isinstance(number, Real) and 0 < float(number) < math.inf):
                raise InputError(f"The {name} of a Density must be above 0, not {number!r}.")
        super().__init__(fem.functionspace(mesh, ("Lagrange", 1)), name="density")
        _require_resolved(mesh, length)
        self.field = self
        self.length = float(length)
        self.sharpness = fem.Constant(mesh, float(sharpness))
        self.solid = nodes_in(self.function_space, solid, "solid")
        marked = nodes_in(self.function_space, void, "void")
        self.void = marked & ~self.solid
        if mesh.comm.allreduce(marked.sum()) and not mesh.comm.allreduce(self.void.sum()):
            raise InputError("Every node of the void region of the Density is also solid.")
        if not mesh.comm.allreduce((~self.fixed).sum()):
            raise InputError("The solid and void regions of the Density leave nothing to design.")
        values = Conversion(self)(start, "The start of the Density")
        with together(mesh.comm):
            if not (abs(values - 0.5) <= 0.5 + 1e-9).all():
                raise InputError("The start of a Density must lie between 0 and 1.")
        self.x.array[:] = np.where(self.fixed, self.solid, values)

    @property
    def fixed(self) -> np.ndarray:
        """Which of this rank's nodes are solid or void."""
        return np.asarray(self.solid | self.void)

    def projected(self, threshold: float = 0.5) -> Expr:
        """A smooth step of the density, for a design without grey. Use it in place of rho.

        A solve starts with a gentle step, and raises it to the `sharpness` of the Density. The
        formula is that of Wang, Lazarov and Sigmund (2011).

        Args:
            threshold: The density at which the step lies. Above 0.5 it erodes the design.

        Raises:
            InputError: The threshold is not between 0 and 1.
        """
        if not (isinstance(threshold, Real) and 0 <= threshold <= 1):
            raise InputError(f"The threshold must be from 0 to 1, not {threshold!r}.")
        low, high = (ufl.tanh(self.sharpness * end) for end in (threshold, 1 - threshold))
        return (low + ufl.tanh(self.sharpness * (self - threshold))) / (low + high)

    def with_values(self, values: la.Vector, name: str) -> Self:
        new = fem.Function.__new__(type(self), self.function_space)
        fem.Function.__init__(new, self.function_space, values, name)
        new.field, new.length, new.sharpness = new, self.length, self.sharpness
        new.solid, new.void = self.solid, self.void
        return new


def _require_resolved(mesh: Mesh, length: float) -> None:
    """A simplex counts as wide as the square or the cube that it is a part of."""
    dim = mesh.topology.dim
    count = mesh.topology.index_map(dim).size_local
    cell = mesh.basix_cell()
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:count, : len(basix.topology(cell)[0])]]
    slopes = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(
        1, basix.geometry(cell).mean(axis=0, keepdims=True)
    )[1:, 0, :, 0]
    edges = slopes @ (corners - corners[:, :1])
    volumes = np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    sums = mesh.comm.allreduce(np.array([volumes @ volumes ** (1 / dim), volumes.sum()]))
    if _RADIUS * length < (width := sums[0] / sums[1]):
        raise InputError(
            f"The filter is shorter than the cells: length={length:.3g} smooths over a radius of "
            f"{_RADIUS * length:.3g}, and the cells are {width:.3g} wide on average. The mesh "
            f"would shape the design. Give a length of at least {1.01 * width / _RADIUS:.3g}, "
            "in the unit of the mesh, or refine the mesh."
        )
