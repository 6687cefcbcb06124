"""All that the solvers know of a problem: linear algebra, and facts about its forms.

Steady, transient and random problems hand over the same record. Nothing below it reads a form.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

from petsc4py import PETSc

from sisqo_pde.dofs.timeline import Link, Timeline, between
from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.linalg.blocks import Block, Layout, Shell
from sisqo_pde.linalg.elimination import CONTROL, STATE
from sisqo_pde.spaces.base import ControlSpace
from sisqo_pde.sqp.controls import Controls
from sisqo_pde.sqp.model import Batch, PdePoint
from sisqo_pde.state_solvers.march import March
from sisqo_pde.state_solvers.operator import StateOperator


class CostFacts(NamedTuple):
    """The fields of a `Cost` that are the same at every point."""

    pointwise: bool
    constant: bool
    constant_part: Callable[[], PETSc.Mat | None]


@dataclass(frozen=True, kw_only=True, eq=False)
class Structure:
    """What holds at every point. In time, vectors and spaces are those of all steps together."""

    state: Unknown
    spaces: list[ControlSpace]
    layout: Layout  # of x: the state, which is empty if it is no variable, and then each control
    limits: Controls
    timeline: Timeline | None
    find_lumps: Callable[[], PETSc.Vec]  # a diagonal stand-in for the state's mass matrix
    costs: list[CostFacts]
    linear: bool  # the PDE
    quadratic: bool  # the objective
    nested: bool  # the objective has functions of integrals
    has_cross_terms: bool  # between the state and a control, or between two controls
    has_final: bool
    assembled: bool  # no control reaches the forms through a linear map
    dirichlet_control: bool
    acts_in_cells: bool  # a field is a source in the cells
    acts_everywhere: bool  # source, tracking and cost are of order zero, on the whole mesh
    mass_multiples: tuple[float, float] | None  # B and Hzz, as multiples of one mass matrix
    own_metric: Callable[[], list[PETSc.Mat]] | None  # the three matrices of a user's Metric

    @property
    def comm(self) -> MPI.Comm:
        return self.layout.comm

    @property
    def dim(self) -> int:
        return int(self.state.space.mesh.topology.dim)

    @property
    def convex(self) -> bool:
        return self.linear and self.quadratic and self.limits.free

    @property
    def states_are_variables(self) -> bool:
        return self.layout.sizes[STATE][1] > 0

    @cached_property
    def state_lumps(self) -> PETSc.Vec:
        return self.find_lumps()

    @cached_property
    def control_layout(self) -> Layout:
        return Layout(self.comm, self.layout.sizes[CONTROL:])

    @cached_property
    def halves(self) -> Layout:
        """The state, and all controls as one part."""
        return Layout(self.comm, [self.layout.sizes[STATE], self.control_layout.size])


@dataclass(frozen=True, eq=False)
class LinearizedProblem:
    """At one point. The rows and columns of blocks and links are parts of x."""

    structure: Structure
    point: PdePoint
    batch: Batch
    operator: StateOperator  # A. In time, that of the first step
    coupling: Sequence[Block] = ()  # B, of a steady PDE
    hessian: Sequence[Block] = ()  # of a steady objective
    links: Sequence[Link] = ()  # the objective's Hessian in time
    march: Callable[[], March | None] = lambda: None  # the Jacobian in time, if it is at hand

    def diagonal(self, part: int) -> list[PETSc.Mat]:
        """The assembled terms of the Hessian on the state, or on one control."""
        if not (line := self.structure.timeline):
            blocks = (block for block in self.hessian if block.row == block.column == part)
            return [block.matrix for block in blocks if not isinstance(block.matrix, Shell)]
        if not (links := self.links_within(part)):
            return []
        return [line.on_control(links, part) if part else line.matrix(links, [STATE], [STATE])]

    def links_within(self, part: int) -> list[Link]:
        links = between(self.links, [part], [part])
        return [link for link in links if not isinstance(link.matrix, Shell)]

    @cached_property
    def on_state(self) -> list[PETSc.Mat]:
        """All terms of the Hessian on the state, if that is a variable."""
        if (line := self.structure.timeline) and self.structure.states_are_variables:
            return [line.matrix(self.links, [STATE], [STATE])]
        return [block.matrix for block in self.hessian if block.row == block.column == STATE]

    @property
    def crossed(self) -> bool:
        """With cross terms, Hzz can be far above the curvature along the PDE's solutions."""
        blocks = any(block.row != block.column for block in self.hessian)
        return blocks or self.structure.nested or self.structure.has_cross_terms

    def same_operators(self, other: "LinearizedProblem") -> bool:
        """Whether the Jacobian and the costs of the controls are the very same matrices."""
        marches = [
            (m.operators, m.links) if (m := side.march()) else None for side in (self, other)
        ]
        if (self.operator, self.coupling, marches[0]) != (
            other.operator,
            other.coupling,
            marches[1],
        ):
            return False
        own = (
            LinearizedProblem.links_within
            if self.structure.timeline
            else LinearizedProblem.diagonal
        )
        parts = range(CONTROL, len(self.structure.layout.sizes))
        return all(own(self, part) == own(other, part) for part in parts)
