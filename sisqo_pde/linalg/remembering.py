"""A symmetric operator whose products are costly, so that it keeps the last one."""

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, Shell

_SAME = 1e-12  # the relative distance of two directions that differ by rounding


class Remembering(Shell):
    action: Apply  # the product itself, which keeps nothing
    last: list[PETSc.Vec]  # a direction and its image, or empty

    @classmethod
    def around(cls, like: PETSc.Vec, action: Apply) -> "Remembering":
        last: list[PETSc.Vec] = []

        def product(direction: PETSc.Vec, image: PETSc.Vec) -> None:
            if (size := direction.norm()) == 0:
                return image.zeroEntries()
            if last and (direction - last[0]).norm() <= _SAME * size:
                return last[1].copy(image)
            last.clear()
            action(direction, image)
            last.extend([direction.copy(), image.copy()])

        matrix = cls.of(like.comm.tompi4py(), like.sizes, like.sizes, product)
        matrix.action, matrix.last = action, last
        return matrix
