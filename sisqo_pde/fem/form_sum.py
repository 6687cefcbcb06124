"""Ordinary scalar forms as a function of x, with their first and second derivatives."""

from collections.abc import Sequence

import ufl
from petsc4py import PETSc

from sisqo_pde.dofs.matrices import summed
from sisqo_pde.dofs.unknowns import Variable
from sisqo_pde.fem.assembly import Assembler, MatrixTerm, ScalarTerm, VectorSum, add_means, assemble
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.linalg.blocks import Block, Layout, Shell
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.statement.analysis import differentiate, kink


class FormSum:
    """Ordinary forms. They are evaluated at the x that their variables hold."""

    def __init__(
        self,
        assembler: Assembler,
        forms: list[ufl.Form],
        variables: Sequence[Variable],
        layout: Layout,
    ) -> None:
        self._slots, self._layout = assembler.slots, layout
        self._terms = [ScalarTerm(assembler, form) for form in forms]
        self.kink = any(kink(form, assembler.variables) for form in forms)
        first = [(v, slopes) for v in variables if (slopes := differentiate(forms, v.function))]
        self._first = [VectorSum(assembler, slopes, variable) for variable, slopes in first]
        self.second = [
            MatrixTerm(assembler, form, rows, columns)
            for i, (rows, slopes) in enumerate(first)
            for columns, _ in first[i:]
            for form in differentiate(slopes, columns.function)
        ]

    def value(self, batch: Batch | None) -> float:
        for term in self._terms:
            term.total = 0.0
        add_means(self._terms, self._slots, batch)
        return float(self._layout.comm.allreduce(sum(term.total for term in self._terms)))

    def gradient(self, batch: Batch | None, first_part: int = 0) -> PETSc.Vec:
        """Its entries in the parts of x before `first_part` are not to be used."""
        sums = [part for part in self._first if max(part.lifts) >= first_part]
        for part in sums:
            part.clear()
        add_means([term for part in sums for term in part.terms], self._slots, batch)
        gradient = self._layout.join()
        for part in sums:
            for i, vector in part.collect().items():
                gradient.array[self._layout.slices[i]] += vector.array_r
        return gradient

    def hessian(self, batch: Batch | None, setting: InputValues) -> list[Block]:
        """Terms that have not changed give the same matrices again."""
        found = {}
        for term in self.second:
            known, blocks = setting.owner(term.inputs).kept.get(term, (None, None))
            if blocks and (known is batch or not term.random):
                found[term] = blocks
        due = [term for term in self.second if term not in found]
        for term, blocks in zip(due, assemble(due, self._slots, batch), strict=True):
            found[term] = blocks if term.rows is term.columns else _mirrored(blocks)
            if not term.varies:
                setting.owner(term.inputs).kept[term] = batch if term.random else None, found[term]
        return [block for term in self.second for block in found[term]]


def _mirrored(blocks: list[Block]) -> list[Block]:
    """Adds the transposes. Those on the diagonal are formed, since metrics are made of them."""
    whole = []
    for i, j, matrix, _ in blocks:
        if i == j and not isinstance(matrix, Shell):
            whole.append(Block(i, i, summed([matrix, matrix.transpose(PETSc.Mat())])))
        else:
            whole += [Block(i, j, matrix), Block(j, i, matrix, transposed=True)]
    return whole
