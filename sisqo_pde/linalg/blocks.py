"""Operators made of blocks, applied without copies or reductions.

MatNest would do, but in parallel each of its products spends reductions on finding sub-vectors.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import accumulate
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

type Size = tuple[int, int]  # entries on this rank, entries in all
type Apply = Callable[[PETSc.Vec, PETSc.Vec], object]  # writes its second argument


class Layout:
    """A vector whose entries on each rank are the entries of its parts, one after another."""

    def __init__(self, comm: MPI.Comm, sizes: Sequence[Size]) -> None:
        self.comm, self.sizes = comm, list(sizes)
        self.size = (sum(size[0] for size in sizes), sum(size[1] for size in sizes))
        ends = list(accumulate(size[0] for size in sizes))
        self.slices = [slice(end - size[0], end) for end, size in zip(ends, sizes, strict=True)]

    def join(self, *parts: PETSc.Vec | np.ndarray | None) -> PETSc.Vec:
        """A new vector. Parts that are None or left out are zero."""
        whole = zeros(self.comm, self.size)
        for part, where in zip(parts, self.slices, strict=False):
            if part is not None:
                whole.array[where] = part if isinstance(part, np.ndarray) else part.array_r
        return whole

    def part(self, whole: PETSc.Vec, index: int) -> PETSc.Vec:
        """A copy of one part."""
        part = zeros(self.comm, self.sizes[index])
        part.array[:] = whole.array_r[self.slices[index]]
        return part


@lru_cache(maxsize=8)
def _placeholder(entries: int) -> np.ndarray:
    """PETSc wants an array to make a vector. Nothing reads or writes this one."""
    return np.empty(entries)


class _Views:
    """Reusable vectors that look at the parts of another vector."""

    def __init__(self, layout: Layout) -> None:
        self._slices = layout.slices
        self._parts = [
            PETSc.Vec().createWithArray(_placeholder(size[0]), size, comm=layout.comm)
            for size in layout.sizes
        ]

    @contextmanager
    def of(self, array: np.ndarray) -> Iterator[list[PETSc.Vec]]:
        if not array.flags.writeable:  # petsc4py would copy it, though nothing writes to it
            interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
            array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
        for part, where in zip(self._parts, self._slices, strict=True):
            part.placeArray(array[where])
        try:
            yield self._parts
        finally:
            for part in self._parts:
                part.resetArray()


class Block(NamedTuple):
    """A matrix at a position. Blocks at one position add up."""

    row: int
    column: int
    matrix: PETSc.Mat
    transposed: bool = False


class Factors(NamedTuple):
    """Of the matrix `scale` L' M R."""

    left: PETSc.Mat
    middle: PETSc.Mat
    right: PETSc.Mat
    scale: float = 1.0


class Shell(PETSc.Mat):
    """A matrix given by its action. Without `backward` it is symmetric."""

    blocks: Sequence[Block] = ()
    factors: Factors | None = None

    @classmethod
    def of(
        cls,
        comm: MPI.Comm,
        rows: Size,
        columns: Size,
        forward: Apply,
        backward: Apply | None = None,
    ) -> Self:
        matrix = cls()
        matrix.forward, matrix.backward = forward, backward or forward
        # The actions hold PETSc objects. Were PETSc to own them, they would be dropped during its
        # collective clean-up, which loses track of them.
        matrix.createPython((rows, columns), _Context(weakref.proxy(matrix)), comm=comm).setUp()
        return matrix


class _Context:
    def __init__(self, shell: Any) -> None:
        self._shell = shell

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._shell.forward(x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._shell.backward(x, y)


def _last_factor(block: Block) -> PETSc.Mat | None:
    """The Shell whose transpose a product with the block ends with, if there is one."""
    if not (isinstance(block.matrix, Shell) and (factors := block.matrix.factors)):
        return None
    last = factors.right if block.transposed else factors.left
    return last if isinstance(last, Shell) else None


def _before_last_factor(block: Block, x: PETSc.Vec) -> PETSc.Vec:
    left, middle, right, scale = block.matrix.factors
    product = transposed_product(middle, left @ x) if block.transposed else middle @ (right @ x)
    product.scale(scale)
    return product


def _block_product(rows: Layout, columns: Layout, blocks: Sequence[Block]) -> Apply:
    inputs, outputs = _Views(columns), _Views(rows)
    # Such a factor may cost a solve, so the blocks that share one are added up before it.
    sharing: dict[tuple[int, int], list[Block]] = {}
    for block in blocks:
        if (last := _last_factor(block)) is not None:
            sharing.setdefault((block.row, id(last)), []).append(block)
    blocks = [block for block in blocks if _last_factor(block) is None]
    untouched = set(range(len(rows.sizes))) - {block.row for block in blocks}

    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        with inputs.of(x.array_r) as xs, outputs.of(y.array_w) as ys:
            started = set()
            for row, column, matrix, transposed in blocks:
                if row in started:
                    add = matrix.multTransposeAdd if transposed else matrix.multAdd
                    add(xs[column], ys[row], ys[row])
                else:
                    (matrix.multTranspose if transposed else matrix.mult)(xs[column], ys[row])
                    started.add(row)
            for row in untouched:
                ys[row].zeroEntries()
            for (row, _), group in sharing.items():
                total, *others = (_before_last_factor(b, xs[b.column]) for b in group)
                for other in others:
                    total.axpy(1.0, other)
                ys[row].axpy(1.0, transposed_product(_last_factor(group[0]), total))

    return apply


def block_matrix(rows: Layout, columns: Layout, blocks: Sequence[Block]) -> PETSc.Mat:
    flipped = [Block(b.column, b.row, b.matrix, not b.transposed) for b in blocks]
    forward = _block_product(rows, columns, blocks)
    matrix = Shell.of(
        rows.comm, rows.size, columns.size, forward, _block_product(columns, rows, flipped)
    )
    matrix.blocks = blocks
    return matrix


def scaled(blocks: Sequence[Block], factor: float) -> list[Block]:
    """Multiples that share the matrices."""

    def multiple(matrix: PETSc.Mat) -> PETSc.Mat:
        actions = (times(factor, action) for action in (matrix.mult, matrix.multTranspose))
        shell = Shell.of(matrix.comm.tompi4py(), matrix.sizes[0], matrix.sizes[1], *actions)
        if isinstance(matrix, Shell) and (factors := matrix.factors):
            shell.factors = factors._replace(scale=factor * factors.scale)
        return shell

    return [block._replace(matrix=multiple(block.matrix)) for block in blocks]


def low_rank(layout: Layout, vectors: Sequence[PETSc.Vec], core: np.ndarray) -> list[Block]:
    """V core V', for a symmetric core."""
    parts = [[layout.part(vector, i) for vector in vectors] for i in range(len(layout.sizes))]
    used = [i for i, part in enumerate(parts) if any([vector.norm() != 0 for vector in part])]

    def action(row: int, column: int) -> Apply:
        def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.zeroEntries()
            y.maxpy(core @ x.mDot(parts[column]), parts[row])

        return apply

    sizes = layout.sizes
    return [
        Block(i, j, Shell.of(layout.comm, sizes[i], sizes[j], action(i, j), action(j, i)))
        for i in used
        for j in used
    ]


def times(factor: float, action: Apply) -> Apply:
    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        action(x, y)
        y.scale(factor)

    return apply


def block_diagonal(layout: Layout, actions: Sequence[Apply]) -> Apply:
    """The action that gives each part of a vector to its own action."""
    if len(actions) == 1:
        return actions[0]
    inputs, outputs = _Views(layout), _Views(layout)

    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        with inputs.of(x.array_r) as xs, outputs.of(y.array_w) as ys:
            for action, source, target in zip(actions, xs, ys, strict=True):
                action(source, target)

    return apply


def filled(template: PETSc.Vec, values: np.ndarray) -> PETSc.Vec:
    """A new vector like `template`, with these local entries."""
    vector = template.duplicate()
    vector.array[:] = values
    return vector


def zeros(comm: MPI.Comm, size: Size) -> PETSc.Vec:
    vector = PETSc.Vec().create(comm)
    vector.setSizes(size)
    vector.setType(PETSc.Vec.Type.STANDARD)
    return vector


def applied(action: Apply, x: PETSc.Vec) -> PETSc.Vec:
    """The result of a square operator, in a new vector."""
    y = x.duplicate()
    action(x, y)
    return y


def transposed_product(matrix: PETSc.Mat, y: PETSc.Vec) -> PETSc.Vec:
    x = matrix.createVecRight()
    matrix.multTranspose(y, x)
    return x
