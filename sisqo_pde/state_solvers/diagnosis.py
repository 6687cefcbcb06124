"""Name what makes an operator singular, or say what was ruled out."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.scales import noise_like, terms_of

_NEW_START = (
    "start from other values of the control or the state, such as a positive conductivity. "
    "A new Function is zero."
)


def probe(matrix: PETSc.Mat, number: int = 0) -> PETSc.Vec:
    """A random vector that is the same in each run."""
    return noise_like(matrix.createVecRight(), number)


def inverts(
    vector: Any, product: Callable[[Any], Any], solve: Callable[[Any], Any], norm: Callable
) -> bool:
    """Whether a factor is accurate on a `probe`, or its array. That of a singular matrix is not."""
    solution = solve(vector)
    residual = product(solution) - vector
    if norm(residual) <= 1e-5 * norm(vector):
        return True
    # Rows in different units leave a large residual too, but then refinement converges.
    return bool(norm(solve(residual)) < 1e-5 * norm(solution))


def low_energy_modes(unknown: Unknown) -> list[PETSc.Vec]:
    """Constants, and rotations for a displacement: what an elliptic operator barely feels."""
    return _orthonormal(unknown, _rigid(unknown.space, unknown.free))


def _rigid(space: fem.FunctionSpace, entries: np.ndarray) -> list[np.ndarray]:
    block = space.dofmap.index_map_bs
    modes = [(entries % block == i).astype(float) for i in range(block)]
    if block == space.mesh.geometry.dim > 1:
        points = space.tabulate_dof_coordinates()[entries // block]
        for i, j in combinations(range(block), 2):
            modes.append(points[:, j] * modes[i] - points[:, i] * modes[j])
    return modes


def _orthonormal(unknown: Unknown, modes: list[np.ndarray]) -> list[PETSc.Vec]:
    orthonormal: list[PETSc.Vec] = []
    for mode in map(unknown.vector, modes):
        size = mode.norm()
        for other in orthonormal * 2:
            mode.axpy(-mode.dot(other), other)
        if mode.norm() > 1e-10 * size:
            orthonormal.append(mode / mode.norm())
    return orthonormal


def _softest(matrix: PETSc.Mat, modes: list[PETSc.Vec]) -> PETSc.Vec:
    images = [matrix @ mode for mode in modes]
    gram = np.array([image.mDot(images) for image in images])
    if not np.isfinite(gram).all():
        raise Breakdown("not_finite")
    softest = modes[0].duplicate()
    softest.maxpy(np.linalg.eigh(gram).eigenvectors[:, 0], modes)
    return softest


def _annuls(unknown: Unknown, matrix: PETSc.Mat, mode: PETSc.Vec, rounding: float) -> bool:
    """Whether only rounding is left of the product, in each equation."""
    image, terms = map(unknown.parts.norms, (matrix @ mode, terms_of(matrix, mode)))
    return bool((image <= rounding * terms).all())


def refuse_floating(unknown: Unknown, matrix: PETSc.Mat, varies: bool = False) -> None:
    """Multigrid would not notice that such an operator is singular.

    `varies` says that the operator depends on the state or the control.
    """
    softest = _softest(matrix, low_energy_modes(unknown))
    if not _annuls(unknown, matrix, softest, 1e-14):
        return
    if cause := _vanishing(unknown, matrix):
        raise Breakdown("singular_operator", cause)
    cause = "A constant or a rigid motion can be added to the state"
    if not unknown.complete:
        cause += ", in spite of the Dirichlet conditions. They may leave a component free, or a "
        cause += "coefficient may vanish next to them."
    else:
        cause += (
            ", as in a pure Neumann problem. A zero mean stands in only for a constant, and not "
            "with samples or a flux that is not conserved. Add a Dirichlet condition or a term of "
            "order zero."
        )
    cause += advice_on_supports(unknown.space)
    if varies:
        cause += f" This may hold only at the present values, as for w**3 at 0: then {_NEW_START}"
    raise Breakdown("singular_operator", cause)


def advice_on_supports(space: fem.FunctionSpace) -> str:
    """To follow a message about a free motion, if the state may be a displacement."""
    words = " If it is a structure, it lacks supports: give bcs that keep it from moving freely."
    return words if space.dofmap.index_map_bs == space.mesh.geometry.dim > 1 else ""


def why_singular(unknown: Unknown, matrix: PETSc.Mat) -> Breakdown:
    """For a matrix whose factorization has failed. Collective."""
    cause = _vanishing(unknown, matrix) or next(_free_fields(unknown, matrix), None)
    unknown_cause = (
        "Its factorization failed, and the cause is not known. No equation vanishes, and no field "
        "is free up to a constant or a rigid motion. Not checked: a piece of the mesh without a "
        "Dirichlet condition, an unstable pair of elements, a resonance, and the start."
    )
    return Breakdown("singular_operator", cause or unknown_cause)


def _vanishing(unknown: Unknown, matrix: PETSc.Mat) -> str | None:
    empty, comm = (matrix @ probe(matrix)).array_r == 0, unknown.comm
    if not (count := comm.allreduce(int(empty.sum()))):
        return None
    where = ""
    if len(unknown.fields) > 1:
        hit = [i for i, f in enumerate(unknown.fields) if comm.allreduce(empty[f].any(), MPI.LOR)]
        where = f", in part {' and '.join(map(str, hit))} of the mixed space"
    return (
        f"Its rows are zero for {count} of {unknown.size[1]} unknowns{where}. If a coefficient "
        f"vanishes with the control or the state, {_NEW_START} Otherwise the residual lacks a "
        "term for those unknowns."
    )


def _free_fields(unknown: Unknown, matrix: PETSc.Mat) -> Iterator[str]:
    space = unknown.space
    for index, inside in enumerate(unknown.fields if len(unknown.fields) > 1 else ()):
        part, entries = space.sub(index).collapse()
        entries = np.ravel(entries)
        own = np.zeros(len(unknown.function.x.array), dtype=int)
        own[entries] = np.arange(len(entries))
        modes = _orthonormal(unknown, [inside * m for m in _rigid(part, own[unknown.free])])
        if not modes:
            continue
        softest = _softest(matrix, modes)
        if _annuls(unknown, matrix, softest, 1e-11):
            if part.value_size > 1:
                yield (
                    f"A constant or a rigid motion can be added to part {index} of the mixed "
                    f"state. Give W.sub({index}) a Dirichlet condition that prevents it."
                )
            yield (
                f"A constant can be added to part {index} of the mixed state, as to the pressure "
                f"of an enclosed flow. Pin it at one point with a Dirichlet condition on "
                f"W.sub({index}), or leave a part of the boundary open."
            )
