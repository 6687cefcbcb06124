"""Other ways to state a problem. Each returns None where it does not apply.

Every drawn number is a Constant, so that the seeds share their compiled forms.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self
from unittest.mock import patch

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.random import Generator
from ufl.core.expr import Expr

import sisqo_pde as sp
from sisqo_pde.statement.elements import unmixed_parts
from sisqo_pde.statement.terminals import reads, storage

from ..small_gallery import small_problem
from .rewriting import BOUNDS, Moved, affine, each_leaf, with_forms

DECADES = 10  # a unit lies so far from 1 at most


@dataclass
class Variant:
    problem: sp.ControlProblem
    words: str = ""
    objective_unit: float = 1.0
    control_units: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str) -> Self:
        problem = small_problem(name)
        assert isinstance(problem, sp.ControlProblem)
        return cls(problem)


def _unit(rng: Generator) -> float:
    return 10 ** rng.uniform(-DECADES, DECADES)


def _constant(problem: sp.ControlProblem, value: Any) -> fem.Constant:
    return fem.Constant(problem.state.function_space.mesh, np.array(value, dtype=float))


def _product(factors: fem.Constant, value: Expr) -> Expr:
    if not value.ufl_shape:
        return factors[0] * value
    return ufl.as_vector([factors[i] * value[i] for i in range(len(value))])


def _varying_bcs(problem: sp.ControlProblem) -> list[fem.DirichletBC]:
    changing = [
        *problem.per_control("control"),
        *(problem.time.changing_values if problem.time else ()),
    ]
    changing += [slot for slot in problem.random_inputs(0) if not isinstance(slot, sp.Sensors)]
    return [bc for bc in problem.bcs if reads(bc, changing, problem.comm)]


def _condition(values: fem.Function, entries: np.ndarray) -> fem.DirichletBC:
    """On single entries of the function's space, also where its nodes have several."""
    space = values.function_space
    return fem.dirichletbc(values, [entries, entries], space)


def _changed_state(name: str, rng: Generator, unit: float, offset: float) -> Variant | None:
    """One field is stated as w' with w = unit * (w' - offset), and its equation gets a unit too."""
    problem = Variant.of(name).problem
    state, time, [test] = problem.state, problem.time, problem.residual.arguments()
    parts = unmixed_parts(state.function_space)
    chosen = int(rng.integers(len(parts)))
    entries = np.unique(parts[chosen].dofmap.list) if len(parts) > 1 else slice(None)
    moved = np.zeros(len(state.x.array), dtype=bool)
    moved[entries] = True
    varying = _varying_bcs(problem)
    touched = any(moved[bc.dof_indices()[0]].any() for bc in varying)
    earlier = time.previous_states if time else []
    from_outside = time and (time.initial or set(earlier) & set(problem.random_inputs(0)))
    if problem.comm.allreduce(touched) or from_outside:
        return None
    inside = np.repeat(np.arange(len(parts)) == chosen, [part.value_size for part in parts])
    units, rows = (_constant(problem, np.where(inside, u, 1)) for u in (unit, _unit(rng)))
    offsets = _constant(problem, (inside * offset).reshape(state.ufl_shape))
    observed = [f for f in problem.observed if f.source is state]
    new = {w: _product(units, w - offsets) for w in (state, *earlier, *observed)}
    changes = with_forms(problem, lambda e: ufl.replace(e, new | {test: _product(rows, test)}))
    changes["bcs"] = []
    for bc in problem.bcs:
        bc.set((values := fem.Function(state.function_space)).x.array)
        values.x.array[moved] = values.x.array[moved] / unit + offset
        changes["bcs"].append(bc if bc in varying else _condition(values, bc.dof_indices()[0]))
    for w in (state, *earlier):
        w.x.array[moved] = w.x.array[moved] / unit + offset
    for side in ("state_lower", "state_upper"):
        if isinstance(bound := getattr(problem, side), list | fem.DirichletBC):
            return None
        changes[side] = each_leaf(bound, partial(affine, factor=1 / unit, offset=offset))
    return Variant(replace(problem, **changes), f"part {chosen} of the state")


def state_units(name: str, rng: Generator) -> Variant | None:
    variant = _changed_state(name, rng, unit := _unit(rng), 0.0)
    return variant and replace(variant, words=f"{variant.words} in the unit {unit:.0e}")


def offset(name: str, rng: Generator) -> Variant | None:
    variant = _changed_state(name, rng, 1.0, 293.0)
    return variant and replace(variant, words=f"{variant.words} plus 293")


def control_units(name: str, rng: Generator) -> Variant | None:
    """Of one control, of the objective and of each constraint."""
    problem = Variant.of(name).problem
    controls, time = problem.per_control("control"), problem.time
    index, unit, weight = int(rng.integers(len(controls))), _unit(rng), _unit(rng)
    control = controls[index]
    tied = reads(problem.bcs, [control], problem.comm) or (time and control is time.initial)
    if tied or problem.prior is not None or isinstance(problem.risk, sp.MeanVariance):
        return None
    aliases = [control, *([time.previous_control.get(control)] if time else ())]
    factor, scale = _constant(problem, unit), _constant(problem, weight)
    if isinstance(control, sp.Shape | sp.Density):  # it has the unit of the mesh, or none
        aliases, unit = [], 1.0
    new = {z: factor * z for z in aliases if z is not None}
    changes = with_forms(problem, lambda e: ufl.replace(e, new))
    for z in new:
        storage(z)[...] /= unit
    changes["objective"] = scale * changes["objective"]
    if "time" in changes:
        changes["time"] = replace(changes["time"], final=scale * changes["time"].final)
    for i, limit in enumerate(changes["constraints"]):
        own = _unit(rng)
        sides = {s: each_leaf(getattr(limit, s), partial(affine, factor=own)) for s in BOUNDS[:2]}
        changes["constraints"][i] = replace(
            limit, form=_constant(problem, own) * limit.form, **sides
        )
    for side in BOUNDS[:3]:
        values = problem.per_control(side)
        for i, own in enumerate(np.where(np.arange(len(values)) == index, unit, 1.0).tolist()):
            own = weight * own if side == "sparsity" else 1 / own
            values[i] = each_leaf(values[i], partial(affine, factor=own))
        changes[side] = values if problem.has_control_list else values[0]
    words = f"control {index} in the unit {unit:.0e}, the objective times {weight:.0e}"
    return Variant(replace(problem, **changes), words, weight, {index: unit})


def _moved_domain(name: str, size: float, shift: float) -> Variant | None:
    problem = Variant.of(name).problem
    domain = problem.state.function_space.mesh
    fields = [z for z in problem.per_control("control") if isinstance(z, fem.Function)]
    if size != 1 and any(map(problem.prior_of, fields)):
        return None
    dim, factor = domain.geometry.dim, _constant(problem, size)
    rule = Moved(factor, _constant(problem, [shift] * dim)).rule
    meshes = {f.function_space.mesh.ufl_domain(): f.function_space.mesh for f in fields}
    meshes[domain.ufl_domain()] = domain

    def weight(integral: ufl.Integral) -> Any:
        if (own := integral.ufl_domain()) not in meshes:  # that of sensors
            return 1
        return 1 / factor ** (own.topological_dimension - (integral.integral_type() != "cell"))

    def value(given: Any) -> Any:
        if isinstance(given, Expr) or not callable(given):
            return rule(given) if isinstance(given, Expr) and given.ufl_operands else given

        def at(x: np.ndarray, *time: float) -> Any:
            return given(np.vstack([(x[:dim] - shift) / size, x[dim:]]), *time)

        at.__wrapped__ = given  # type: ignore[attr-defined]  # it keeps the signature
        return at

    def in_space(slot: object, given: Any) -> Any:
        return each_leaf(given, value) if isinstance(slot, fem.Function) else given

    changes = with_forms(problem, rule, weight)
    for side in BOUNDS[:3]:
        pairs = zip(problem.per_control("control"), problem.per_control(side), strict=True)
        values = [in_space(z, given) for z, given in pairs]
        if side == "sparsity":
            cells = (getattr(z, "function_space", None) for z in problem.per_control("control"))
            volumes = [size**space.mesh.topology.dim if space else 1 for space in cells]
            pairs = zip(values, volumes, strict=True)
            values = [each_leaf(v, partial(affine, factor=1 / volume)) for v, volume in pairs]
        changes[side] = values if problem.has_control_list else values[0]
    changes |= {side: each_leaf(getattr(problem, side), value) for side in BOUNDS[3:]}
    if time := changes.get("time", problem.time):
        changes["time"] = replace(time, data={s: in_space(s, v) for s, v in time.data.items()})
    if isinstance(samples := problem.samples, sp.FiniteSum):
        columns = {s: in_space(s, list(column)) for s, column in samples.columns.items()}
        alike = isinstance(samples, sp.Experiments)
        changes["samples"] = type(samples)(columns, *[samples.weights] * (not alike))
    if problem.periodic is not None:
        changes["periodic"] = size * np.array(problem.periodic)
    for own in meshes.values():
        own.geometry.x[:, :dim] = size * own.geometry.x[:, :dim] + shift
    for density in problem.densities:
        density.length *= size
    controls = enumerate(problem.per_control("control"))
    lengths = {i: 1 / size for i, z in controls if isinstance(z, sp.Shape)}
    words = f"the domain times {size:.0e}, plus {shift:.0e}"
    return Variant(replace(problem, **changes), words, control_units=lengths)


def tiny_domain(name: str, rng: Generator) -> Variant | None:
    return _moved_domain(name, 10 ** rng.uniform(-8, -6), 0.0)


def far_domain(name: str, rng: Generator) -> Variant | None:
    return _moved_domain(name, 1.0, 10 ** rng.uniform(5, 6))


def idle_field(name: str, rng: Generator) -> Variant | None:
    """It is zero or a constant, and its equation has a weight that depends on the state."""
    problem = Variant.of(name).problem
    old, time, [test] = problem.state, problem.time, problem.residual.arguments()
    bounded = not (problem.state_lower is None and problem.state_upper is None)
    earlier = time.previous_states if time else []
    from_outside = time and (time.initial or set(earlier) & set(problem.random_inputs(0)))
    if problem.observed or bounded or from_outside or _varying_bcs(problem):
        return None
    domain, parts = old.function_space.mesh, unmixed_parts(old.function_space)
    elements = [*(p.ufl_element() for p in parts), basix.ufl.element("P", domain.basix_cell(), 1)]
    space = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    places = np.zeros(len(old.x.array), dtype=np.int32)
    for i, part in enumerate(parts):
        block, cells = part.dofmap.bs, part.dofmap.list
        own = (block * cells[:, :, None] + np.arange(block)).reshape(len(cells), -1)
        places[own] = space.sub(i).dofmap.list

    def widened(function: fem.Function) -> fem.Function:
        wide = fem.Function(space)
        wide.x.array[places] = function.x.array
        return wide

    def narrowed(wide: Expr) -> Expr:
        return ufl.as_vector([wide[i] for i in range(len(wide) - 1)]) if old.ufl_shape else wide[0]

    new = {w: widened(w) for w in (old, *earlier)} | {test: ufl.TestFunction(space)}
    changes = with_forms(problem, lambda e: ufl.replace(e, {a: narrowed(new[a]) for a in new}))
    state, level, last = new[old], _unit(rng) * (rng.random() < 0.7), len(new[old]) - 1
    weight = _constant(problem, _unit(rng)) * (2 + state[0] ** 2 / (1 + state[0] ** 2))
    idle = (state[last] - _constant(problem, level)) * new[test][last] * weight
    changes["residual"] += idle * ufl.dx(domain, degree=2)
    changes["bcs"] = []
    for bc in problem.bcs:
        bc.set((values := fem.Function(old.function_space)).x.array)
        changes["bcs"].append(_condition(widened(values), np.sort(places[bc.dof_indices()[0]])))
    if time:
        changes["time"] = replace(changes.get("time", time), previous=[new[w] for w in earlier])
    return Variant(replace(problem, state=state, **changes), f"an idle field of {level:.0e}")


def inactive_limit(name: str, rng: Generator) -> Variant:
    problem, far = Variant.of(name).problem, 10 ** rng.uniform(12, 20)
    control, kind = problem.per_control("control")[0], int(rng.integers(3))
    no_bounds = problem.state_lower is None and problem.state_upper is None
    if kind == 0 and no_bounds and not problem.densities:
        return Variant(replace(problem, state_upper=far), f"the state below {far:.0e}")
    if kind == 1 and problem.upper is None and problem.shape is None:
        upper = [far] * len(problem.control) if problem.has_control_list else far
        return Variant(replace(problem, upper=upper), f"the control below {far:.0e}")
    # An integral over cells would make unknowns of the inner values of a Dirichlet control.
    whole = ufl.ds if name == "flow" else ufl.dx
    measure = getattr(control, "measure", whole(problem.state.function_space.mesh))
    limit = sp.Constraint(ufl.inner(control, control) * measure, upper=far)
    constraints = [*problem.constraints, limit]
    return Variant(replace(problem, constraints=constraints), f"a constraint below {far:.0e}")


def vague_prior(name: str, rng: Generator) -> Variant | None:
    """On scalars that had none."""
    problem, std = Variant.of(name).problem, 10 ** rng.uniform(12, 16)
    controls, priors, time = (
        problem.per_control("control"),
        problem.per_control("prior"),
        problem.time,
    )
    for i, z in enumerate(controls):
        if isinstance(z, fem.Constant) and not priors[i] and (not time or time.is_fixed(z)):
            priors[i] = sp.GaussianPrior(z, 0.0, std)
            prior = priors if problem.has_control_list else priors[0]
            return Variant(replace(problem, prior=prior), f"a prior of the width {std:.0e}")
    return None


def renumbered(name: str, rng: Generator) -> Variant:
    former: list[np.ndarray] = []  # the number that each node had

    def shuffled(
        create: Callable[..., mesh.Mesh], comm: MPI.Comm, *given: Any, **more: Any
    ) -> mesh.Mesh:
        plain = create(MPI.COMM_SELF, *given, **more)
        order, cells = rng.permutation(len(plain.geometry.x)), plain.geometry.dofmaps[0]
        points = plain.geometry.x[order, : plain.geometry.dim]
        former.append(plain.geometry.input_global_indices[order])
        cells = np.argsort(order)[cells[rng.permutation(len(cells))]]
        mine = slice(None if comm.rank == 0 else 0)
        element = ufl.Mesh(plain.ufl_domain().ufl_coordinate_element())
        return mesh.create_mesh(comm, cells[mine], element, points[mine])

    with ExitStack() as stack:
        for create in ("create_interval", "create_rectangle", "create_box"):
            stack.enter_context(
                patch.object(mesh, create, partial(shuffled, getattr(mesh, create)))
            )
        problem = Variant.of(name).problem
    if name == "snapshots" and isinstance(problem.samples, sp.FiniteSum):
        # Its samples are arrays in the order of the nodes.
        [(field, rows)] = problem.samples.columns.items()
        moved = [rows[k][former[0]] for k in range(len(rows))]
        problem = replace(problem, samples=sp.FiniteSum({field: moved}))
    return Variant(problem, "renumbered nodes")


CHANGES: list[Callable[[str, Generator], Variant | None]] = [
    vague_prior,
    state_units,
    offset,
    control_units,
    tiny_domain,
    far_domain,
    idle_field,
    inactive_limit,
    renumbered,
]
