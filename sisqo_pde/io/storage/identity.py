"""Tell whether two problems are the same, by evaluating them at fixed points.

Unlike a hash of the source or of the forms, this sees changed data, and ignores the start, the
partition and the version of UFL.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.driver.ending import AnyRun
from sisqo_pde.io.storage.archive import KeyCache
from sisqo_pde.linalg.blocks import filled
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.models.interface import RunModel
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.sqp.state_bounds import StateBounds
from sisqo_pde.statement.densities.density import Density
from sisqo_pde.statement.displacement import Displacement
from sisqo_pde.statement.elements import entries_of, unmixed_parts
from sisqo_pde.statement.terminals import Field
from sisqo_pde.statement.time import Curves

# Data that a problem file computes by an iterative solve varies a little with the ranks.
_TOLERANCE = 1e-6
_MOST_TERMS = 256
_MOST_SCALARS = 64  # of one control, that have a digest of their own
_BY_PART = ", part by part"

# For each part of a problem, a random projection and the norm of each of a few vectors.
type Identity = dict[str, list[tuple[float, float]]]


def identify(run: AnyRun, keys_of: KeyCache) -> Identity:
    estimator = run.estimator
    if estimator.whole is not None and estimator.terms <= _MOST_TERMS:
        batch = estimator.whole
    else:
        batch = estimator.batch_at(0, 2 if estimator.whole is None else 32)
    terms = 0 if estimator.whole is None else estimator.terms
    identity = identify_model(run.model, batch, terms, keys_of, run.model.controls.state)
    if levels := estimator.levels():
        identity["coarse problems"] = [(level["unknowns"], 0) for level in levels]
    return identity


def identify_model(
    model: RunModel, batch: Batch, terms: float, keys_of: KeyCache, on_state: StateBounds | None
) -> Identity:
    """The objective is taken on `batch`. `terms` counts those of a FiniteSum, or is 0."""
    entries = model.controls.entries
    weights, row_weights, points = _probes(model, keys_of)
    identity: Identity = {"constraints": [], "objective": [], "bounds": []}
    for point in map(model.at, points):
        identity["constraints"].append(_digest(point.constraints, row_weights))
        try:
            gradient = point.gradient(batch)
        except Breakdown:  # a sample's PDE need not have a solution at this point
            gradient = point.x.duplicate()
        # A small regularization would vanish beside the rest of the gradient.
        control = _on_controls(entries, gradient, gradient.array_r[entries])
        identity["objective"] += [_digest(gradient - control, weights), _digest(control, weights)]
    for bound in model.controls.bounds or ():
        for values in (bound, np.isfinite(bound)):
            identity["bounds"].append(_digest(_on_controls(entries, weights, values), weights))
    # A part in small units would vanish beside the others. The last point leaves none at zero.
    parts, rows = _parts(model, "variables", weights), _parts(model, "constraints", row_weights)
    bounds = [_on_controls(entries, weights, bound) for bound in model.controls.bounds or ()]
    identity[f"constraints{_BY_PART}"] = _digests([point.constraints], rows, row_weights)
    identity[f"objective{_BY_PART}"] = _digests([gradient], parts, weights)
    identity[f"bounds{_BY_PART}"] = _digests(bounds, parts, weights)
    if (sparsity := model.controls.sparsity) is not None:
        identity["sparsity"] = [_digest(_on_controls(entries, weights, sparsity), weights)]
    if limits := model.controls.limits:
        limited: Any = model.at(points[-1])
        numbers = np.nan_to_num(np.r_[limits.lower, limits.upper], posinf=1e300, neginf=-1e300)
        identity["limits"] = [(number, abs(number)) for number in numbers.tolist()]
        with suppress(Breakdown):
            identity["limits"] += [_digest(slope, weights) for slope in limited.integral_gradients]
    if on_state:
        lower, upper = on_state.lower, on_state.upper
        sides = lower, upper, np.isfinite(lower), np.isfinite(upper)
        identity["bounds on the state"] = [_on_state(model, weights, side) for side in sides]
        if _has_state(model, weights):
            vectors = [_on_controls(slice(len(lower)), weights, side) for side in (lower, upper)]
            identity[f"bounds on the state{_BY_PART}"] = _digests(vectors, parts, weights)
    for relaxation in model.relaxations:
        for name, vectors in relaxation.identity().items():
            identity[name] = [_digest(vector, weights) for vector in vectors]
    identity["number of terms"] = [(terms, 0)]
    return identity


def differences(first: Identity, second: Identity) -> list[str]:
    """The names of what differs. Files of release 0.3.0 have no digests of single parts."""
    names = [n for n in first | second if not n.endswith(_BY_PART) or (n in first and n in second)]
    differing = (
        name.removesuffix(_BY_PART)
        for name in names
        if len(first.get(name, ())) != len(second.get(name, ()))
        or any(
            abs(a - b) > _TOLERANCE * max(norm_a, norm_b)
            for (a, norm_a), (b, norm_b) in zip(first[name], second[name], strict=True)
        )
    )
    return list(dict.fromkeys(differing))


def _parts(model: RunModel, group: str, like: PETSc.Vec) -> list[np.ndarray]:
    """Which of this rank's entries belong to each field, and to each scalar, over all steps."""
    fields = dict(model.fields.unpack(group, like))
    if "variables" in model.fields.unpack("variables", model.start) or not like.size:
        return []  # a program's variables have no parts
    labels: dict[tuple[str, int], int] = {}

    def label(name: str, part: int) -> int:
        return labels.setdefault((name.partition(".")[0], part), 1 + len(labels))

    for name, field in fields.items():
        if isinstance(field, Displacement | Density):  # its unknowns are one part, and no entries
            field.x.array[:] = 0
        elif isinstance(field, fem.Function):
            for k, part in enumerate(unmixed_parts(field.function_space)):
                field.x.array[entries_of(part)] = label(name, k)
        else:
            shape = field.shape[1:] if isinstance(field, Curves) else np.shape(field)
            own = [label(name, k % _MOST_SCALARS) for k in range(math.prod(shape))]
            fields[name] = np.broadcast_to(np.reshape(own, shape), np.shape(field)).astype(float)
    packed = model.fields.pack(group, fields).array_r.copy()
    for k, piece in enumerate(model.controls.pieces or () if group == "variables" else ()):
        packed[piece] += (1 + k) * (1 + len(labels))  # the controls share their labels so far
    return [packed == n for n in sorted(set().union(*model.comm.allgather(set(packed.tolist()))))]


def _digests(
    vectors: list[PETSc.Vec], parts: list[np.ndarray], weights: PETSc.Vec
) -> list[tuple[float, float]]:
    pieces = (np.where(part, vector.array_r, 0.0) for vector in vectors for part in parts)
    return [_digest(filled(weights, piece), weights) for piece in pieces]


def _has_state(model: RunModel, like: PETSc.Vec) -> bool:
    return bool(like.size > model.comm.allreduce(len(like.array_r[model.controls.entries])))


def _probes(model: RunModel, keys_of: KeyCache) -> tuple[PETSc.Vec, PETSc.Vec, list[PETSc.Vec]]:
    """Weights in [-1, 1] for the variables and for the constraints, and the points."""
    start, fields = model.start, model.fields
    weights, rows = start.duplicate(), model.at(start).constraints.duplicate()
    if "variables" in fields.unpack("variables", start):
        # A program's functions may raise far from its start, which never changes.
        weights.array[:], rows.array[:] = _wave(weights.size), _wave(rows.size)
        return weights, rows, [start + 1e-3 * (weights + 1)]

    def scrambled(group: str, like: PETSc.Vec, spread: float, mean: float) -> PETSc.Vec:
        parts = fields.unpack(group, like).items()
        return fields.pack(
            group, {k: _scrambled(f, keys_of, spread * _share(k), mean) for k, f in parts}
        )

    points = [start.duplicate(), scrambled("variables", start, 0.25, 0.5)]
    return scrambled("variables", start, 1, 0), scrambled("constraints", rows, 1, 0), points


def _share(name: str) -> float:
    """It differs between the steps of a series, so that their order matters."""
    last = name.rpartition(".")[2]
    return 0.75 + math.cos(int(last) ** 2) / 4 if last.isdigit() else 1.0


def _scrambled(field: Field, keys_of: KeyCache, spread: float, mean: float) -> Field:
    if not isinstance(field, fem.Function):
        return mean + spread * _wave(np.size(field))
    if isinstance(field, Displacement) and mean:  # as a point, it would fold the mesh
        mean = spread = 0.0
    layout = keys_of(field)
    if layout.nodal:
        layout.assign(field, mean + spread * (layout.keys / 2.0**63 - 1))
        return field
    # Moments change sign with the partition, so they cannot be set one by one.
    for part in unmixed_parts(field):
        rows = np.arange(1, 1 + math.prod(part.ufl_shape))[:, None]
        part.interpolate(lambda x, rows=rows: mean + spread * (x[0] - 0.7 * x[1] + x[2]) / rows)
    field.x.scatter_forward()
    return field


def _wave(size: int) -> np.ndarray:
    return np.sin(np.arange(1.0, size + 1) ** 2)


def _on_state(model: RunModel, weights: PETSc.Vec, values: np.ndarray) -> tuple[float, float]:
    if _has_state(model, weights):
        return _digest(_on_controls(slice(len(values)), weights, values), weights)
    finite = np.where(np.isfinite(values), values, 0.0)  # each sample's state is eliminated
    return model.comm.allreduce(finite.sum()), math.sqrt(model.comm.allreduce(finite @ finite))


def _on_controls(entries: slice, like: PETSc.Vec, values: np.ndarray) -> PETSc.Vec:
    vector = like.duplicate()
    vector.array[entries] = values
    return vector


def _digest(vector: PETSc.Vec, weights: PETSc.Vec) -> tuple[float, float]:
    finite = vector.duplicate()
    finite.array[:] = np.where(np.abs(vector.array_r) < 1e150, vector.array_r, 0)
    return float(finite.dot(weights)), float(finite.norm())
