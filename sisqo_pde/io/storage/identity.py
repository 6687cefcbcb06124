"""Tell whether two problems are the same, by evaluating them at fixed points.

Unlike a hash of the source or of the forms, this sees changed data, and ignores the start, the
partition and the version of UFL.
"""

import math
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.driver.run import Run
from sisqo_pde.io.storage.archive import KeyCache
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.models.interface import RunModel
from sisqo_pde.statement.elements import unmixed_parts

# Data that a problem file computes by an iterative solve varies a little with the ranks.
_TOLERANCE = 1e-6
_MOST_TERMS = 256

# For each part of a problem, a random projection and the norm of each of a few vectors.
type Identity = dict[str, list[tuple[float, float]]]


def identify(run: Run, keys_of: KeyCache) -> Identity:
    model, estimator = run.model, run.estimator
    entries = model.controls.entries
    weights, row_weights, points = _probes(model, keys_of)
    if estimator.whole is not None and estimator.terms <= _MOST_TERMS:
        batch = estimator.whole
    else:
        batch = estimator.batch_at(0, 2 if estimator.whole is None else 32)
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
    if (sparsity := model.controls.sparsity) is not None:
        identity["sparsity"] = [_digest(_on_controls(entries, weights, sparsity), weights)]
    if limits := model.controls.limits:
        limited: Any = model.at(points[-1])
        numbers = np.nan_to_num(np.r_[limits.lower, limits.upper], posinf=1e300, neginf=-1e300)
        identity["limits"] = [(number, abs(number)) for number in numbers.tolist()]
        identity["limits"] += [
            _digest(gradient, weights) for gradient in limited.integral_gradients
        ]
    if bounds := model.controls.state:
        sides = bounds.lower, bounds.upper, np.isfinite(bounds.lower), np.isfinite(bounds.upper)
        identity["bounds on the state"] = [_on_state(model, weights, side) for side in sides]
    for relaxation in model.relaxations:
        for name, vectors in relaxation.identity().items():
            identity[name] = [_digest(vector, weights) for vector in vectors]
    if levels := estimator.levels():
        identity["coarse problems"] = [(level["unknowns"], 0) for level in levels]
    identity["number of terms"] = [(0 if estimator.whole is None else estimator.terms, 0)]
    return identity


def differences(first: Identity, second: Identity) -> list[str]:
    """The names of the parts that differ."""
    return [
        name
        for name in first | second
        if len(first.get(name, ())) != len(second.get(name, ()))
        or any(
            abs(a - b) > _TOLERANCE * max(norm_a, norm_b)
            for (a, norm_a), (b, norm_b) in zip(first[name], second[name], strict=True)
        )
    ]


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


def _scrambled(field: Any, keys_of: KeyCache, spread: float, mean: float) -> Any:
    if not isinstance(field, fem.Function):
        return mean + spread * _wave(np.size(field))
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
    if weights.size > model.comm.allreduce(len(weights.array_r[model.controls.entries])):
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
