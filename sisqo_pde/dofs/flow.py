"""Which unknowns of a mixed state are a velocity, and which its multiplier, the pressure."""

from typing import Any, Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.dofs.components import Component, ScalarSpaces
from sisqo_pde.dofs.matrices import MatrixSum, entrywise, lumped
from sisqo_pde.dofs.unknowns import Unknown, everything, owned_size, restricted
from sisqo_pde.linalg.blocks import zeros
from sisqo_pde.process.compiler import precompiled


class Part:
    """Some of the unknowns. `at` has their places among this rank's."""

    def __init__(self, whole: Unknown, at: np.ndarray) -> None:
        self.at, self.size = at, (len(at), whole.comm.allreduce(len(at)))
        self.indices = PETSc.IS().createGeneral(whole.numbers[at].astype(PETSc.IntType), whole.comm)
        self._comm = whole.comm

    def of(self, values: np.ndarray) -> PETSc.Vec:
        vector = zeros(self._comm, self.size)
        np.take(values, self.at, out=vector.array_w, mode="clip")
        return vector


def _scalar_unknown(space: fem.FunctionSpace, is_free: np.ndarray, spaces: ScalarSpaces) -> Unknown:
    unknown = Unknown(fem.Function(space), is_free)
    unknown.scalar_spaces = spaces
    return unknown


class Nodes:
    """The free nodes of one component of the velocity. Components may share them."""

    def __init__(self, space: fem.FunctionSpace, is_free: np.ndarray, spaces: ScalarSpaces) -> None:
        self.unknown, self.is_free = _scalar_unknown(space, is_free, spaces), is_free
        form = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx(space.mesh)
        total = MatrixSum(fem.form(form, jit_options=precompiled(space.mesh.comm, form)))
        total.add()
        whole, free = total.collect(), self.unknown.free
        self.lumps = self.unknown.vector(lumped(whole).array_r[free])
        self.volume, self._sums = whole.getRowSum().sum(), whole.getRowSum().array_r[free]
        weights, fixed = entrywise(abs, whole), everything(self.unknown.function).vector(~is_free)
        self._inner = (weights @ fixed).array_r[free] == 0
        self._neighbours = restricted(weights, self.unknown, self.unknown)

    def reaction(self, matrix: PETSc.Mat) -> PETSc.Vec:
        """The coefficient of order zero. Away from fixed nodes, the rows' sums see nothing else."""
        sums = matrix.getRowSum().array_r * np.sign(self._sums), abs(self._sums)
        found, unit = (self._neighbours @ self.unknown.vector(self._inner * s) for s in sums)
        shares = np.divide(found.array_r, unit.array_r, 0 * self._sums, where=unit.array_r > 0)
        return self.unknown.vector(np.maximum(shares, 0))


class SaddleFields:
    """`velocity` has a Part for each component, in the order of its `nodes`."""

    def __init__(self, state: Unknown, components: list[Component], field: int) -> None:
        """The pressure is the part `field` of the mixed space."""
        self.field, spaces = field, state.scalar_spaces
        places = np.full(owned_size(state.space), -1)
        places[state.free] = np.arange(state.size[0])
        self.velocity: list[Part] = []
        self.nodes: list[Nodes] = []
        for space, entries, own_field in components:
            at = places[entries[: owned_size(space)]]
            if own_field == field:
                self.pressure = Part(state, at[at >= 0])
                self.pressure_nodes = _scalar_unknown(space, at >= 0, spaces)
                continue
            if not state.comm.allreduce(bool((at >= 0).any()), op=MPI.LOR):
                continue
            alike = (
                nodes
                for nodes in self.nodes
                if nodes.unknown.space is space
                and state.comm.allreduce(np.array_equal(nodes.is_free, at >= 0), op=MPI.LAND)
            )
            self.nodes.append(next(alike, None) or Nodes(space, at >= 0, spaces))
            self.velocity.append(Part(state, at[at >= 0]))
        self.moving = Part(state, np.concatenate([part.at for part in self.velocity]))

    @classmethod
    def of(cls, state: Unknown, matrix: PETSc.Mat) -> Self | None:
        """None unless one scalar field has no diagonal, and the others a positive one."""
        if state.ties or not state.space.ufl_element().is_mixed:
            return None
        diagonal, comm = matrix.getDiagonal().array_r, state.comm
        # One entry may fix the constant of an enclosed flow.
        fields = (f for f in state.fields if comm.allreduce(bool(f.any()), op=MPI.LOR))
        empty = [f for f in fields if comm.allreduce(np.count_nonzero(diagonal[f])) <= 1]
        if len(empty) != 1 or comm.allreduce(bool((diagonal[~empty[0]] <= 0).any()), op=MPI.LOR):
            return None
        kept: dict[object, Any] = state.kept
        if cls not in kept:
            components = state.scalar_spaces.components(state.space)
            field = next(i for i, f in enumerate(state.fields) if f is empty[0])
            scalar = sum(component.field == field for component in components) == 1
            usable = scalar and comm.allreduce(int(empty[0].sum())) > 1
            kept[cls] = cls(state, components, field) if usable else None
        return kept[cls]
