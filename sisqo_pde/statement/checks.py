"""Every check of a ControlProblem that needs no assembly. All are collective."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from sisqo_pde.errors import InputError
from sisqo_pde.sampling.sources import Experiments, FiniteSum
from sisqo_pde.statement import analysis, time_checks
from sisqo_pde.statement.controls import MappedControl, SubmeshControl, check_reach
from sisqo_pde.statement.densities.checks import check_densities
from sisqo_pde.statement.doubts import doubt
from sisqo_pde.statement.integrals import flattened, integrated_in, is_scalar_form
from sisqo_pde.statement.prior import Prior
from sisqo_pde.statement.sensor_checks import check_sensors
from sisqo_pde.statement.shapes.checks import check_shape
from sisqo_pde.statement.terminals import Slot, Terminal, label, reads, storage, terminals

type Problem = Any  # a ControlProblem, which imports this module


def check_problem(problem: Problem) -> None:
    _check_unknowns(problem)
    _check_bcs(problem)
    _check_forms(problem)
    time_checks.check_time(problem)
    check_shape(problem)
    check_densities(problem)
    _check_dependence(problem)
    check_sensors(problem)
    _check_bounds(problem)
    _check_priors(problem)
    if problem.periodic is None and getattr(problem.state.function_space.mesh, "periodic", None):
        raise InputError(
            "The mesh's file has periodic sides, but the problem does not. Give it "
            "periodic=domain.periodic, or periodic=[] to say that they are separate."
        )
    if problem.risk is not None and problem.samples is None:
        doubt("risk has no effect, since the problem has no samples.")
    if problem.risk is not None and isinstance(problem.samples, Experiments):
        raise InputError("Experiments add up, so they have no risk. A FiniteSum can have one.")
    if isinstance(problem.samples, FiniteSum):
        check_random(problem, list(problem.samples.columns))
        for slot, column in problem.samples.columns.items():
            if isinstance(column, list | tuple) and any(value is slot for value in column):
                raise InputError(
                    f"The random {label(slot)} is one of its own values, and would be "
                    "overwritten by the others. Give a copy."
                )


def _named_controls(problem: Problem) -> dict[str, Terminal]:
    controls = enumerate(problem.per_control("control"))
    return {
        f"control {i}" if problem.has_control_list else "control": control
        for i, control in controls
    }


def _check_unknowns(problem: Problem) -> None:
    state, controls = problem.state, _named_controls(problem)
    if isinstance(state, list | tuple):
        raise InputError(
            "state must be one Function. Put several fields into a mixed space, as in "
            "W = fem.functionspace(mesh, basix.ufl.mixed_element([e1, e2])), and write the "
            "forms with w, c = ufl.split(state) and ufl.TestFunctions(W)."
        )
    if not isinstance(state, fem.Function):
        raise InputError(f"state must be a dolfinx Function, not a {type(state).__name__}.")
    if state.x.array.dtype != np.float64:
        raise InputError(f"Only real double precision works, not {state.x.array.dtype}.")
    if not controls:
        raise InputError("The list of controls is empty.")
    for name, control in controls.items():
        if not isinstance(control, fem.Function | fem.Constant):
            raise InputError(
                f"{name} must be a dolfinx Function or Constant, not a {type(control).__name__}."
            )
        if control is state:
            raise InputError("The state and the control must be two different functions.")
        if sum(other is control for other in controls.values()) > 1:
            raise InputError(f"The {name} is in the list of controls twice.")
        own_mesh = isinstance(control, fem.Function) and (
            control.function_space.mesh.ufl_domain() != state.function_space.mesh.ufl_domain()
        )
        if own_mesh and control is problem.shape:
            raise InputError("The measures of the Shape are on another mesh than the state.")
        if own_mesh and not isinstance(control, SubmeshControl):
            raise InputError(f"The {name} lives on another mesh. Make it with control_on(measure).")
    for name in ("lower", "upper", "sparsity", "prior") if problem.has_control_list else ():
        value = getattr(problem, name)
        is_list = isinstance(value, list | tuple)
        if value is not None and not (is_list and len(value) == len(controls)):
            given = f"of length {len(value)}" if is_list else f"a {type(value).__name__}"
            raise InputError(
                f"There are {len(controls)} controls, so {name} must be a list of length "
                f"{len(controls)}, with None where there is none. It is {given}."
            )


def _check_bcs(problem: Problem) -> None:
    space = problem.state.function_space._cpp_object
    for bc in problem.bcs:
        if not space.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
            raise InputError("A Dirichlet condition is not on the state's function space.")
        if problem.comm.allreduce(len(bc.dof_indices()[0])) == 0:
            raise InputError("A Dirichlet condition holds no degree of freedom.")


def _check_forms(problem: Problem) -> None:
    residual, controls = problem.residual, _named_controls(problem)
    if not isinstance(residual, ufl.Form) or len(residual.arguments()) != 1:
        raise InputError(
            "residual must be a UFL form with a test function and no trial function: "
            "write the PDE with the state itself, as F(w, z; v)."
        )
    if residual.arguments()[0].ufl_function_space() != problem.state.function_space:
        raise InputError("The test function of the residual must be from the state's space.")
    only_final = problem.final_forms and isinstance(problem.objective, ufl.Form)
    if not (is_scalar_form(problem.objective) or (only_final and problem.objective.empty())):
        raise InputError("objective must be a UFL integral, with no test or trial function.")
    for name, unknown in ({"state": problem.state} | controls).items():
        _refuse_views(problem, unknown, name)
    for earlier in _earlier(problem):
        _refuse_views(problem, earlier, "previous value")
    for slot in problem.time.data if problem.time else ():
        _refuse_views(problem, slot, f"{label(slot)} in data")
    names = ["residual", "objective", *["constraint"] * len(problem.constraints)]
    names += ["final objective"] * len(problem.final_forms)
    for name, whole in zip(names, [residual, *problem.scalar_forms], strict=True):
        for form in flattened(whole):
            analysis.check_tags(form, name)
            for control in controls.values():
                if isinstance(control, SubmeshControl):
                    check_reach(control, form, problem.state.function_space.mesh)
        _check_outer_functions(whole, [*controls.values(), *_earlier(problem)])


def _earlier(problem: Problem) -> list[Terminal]:
    return problem.time.earlier_values if problem.time else []


def _aliases(problem: Problem, terminal: Terminal) -> list[Terminal]:
    """The terminal, and the one that stands for its value in the step before."""
    if isinstance(terminal, MappedControl):
        return [terminal, terminal.field]
    if not (time := problem.time):
        return [terminal]
    first = time.previous_states[0]
    earlier = first if terminal is time.initial else time.previous_control.get(terminal)
    return [terminal] if earlier is None else [terminal, earlier]


def _in_objective(problem: Problem, terminals: list[Terminal]) -> bool:
    return any(
        analysis.depends(form, terminals) for form in (problem.objective, *problem.final_forms)
    )


def _check_outer_functions(form: ufl.Form, controls: list[Terminal]) -> None:
    for term in (ufl.Form([integral]) for integral in form.integrals()):
        values = integrated_in(term)
        if values and (term.coefficients() or not set(controls).isdisjoint(term.constants())):
            raise InputError(
                "A function of integrals cannot use a field or a control directly. "
                "Give of_integrals an integral of it."
            )
        for value in values:
            _check_outer_functions(value.integral_of, controls)


def _in_pde(problem: Problem, terminal: Terminal) -> bool:
    in_bcs = reads(problem.bcs, [terminal], problem.comm)
    return in_bcs or analysis.depends(problem.residual, _aliases(problem, terminal))


def _check_dependence(problem: Problem) -> None:
    controls = _named_controls(problem)
    if not analysis.depends(problem.residual, [problem.state]):
        raise InputError("The residual does not depend on the state.")
    idle = {n: c for n, c in controls.items() if c is not problem.shape and not _in_pde(problem, c)}
    if len(idle) == len(controls):
        raise InputError("The residual does not depend on the control.")
    for name, control in idle.items():
        if not any(analysis.depends(f, _aliases(problem, control)) for f in problem.scalar_forms):
            raise InputError(f"The {name} appears in no form and in no Dirichlet condition.")
    if problem.shape is not None:  # every integral depends on it
        return
    unknowns = [
        problem.state,
        *controls.values(),
        *problem.mapped_fields,
        *problem.observed,
        *_earlier(problem),
    ]
    used = {"The objective": _in_objective(problem, unknowns)}
    for i, constraint in enumerate(problem.constraints):
        used[f"Constraint {i}"] = analysis.depends(constraint.form, unknowns)
    for name in (name for name, found in used.items() if not found):
        raise InputError(f"{name} depends on neither the state nor the control.")


def _refuse_views(problem: Problem, whole: Slot, name: str) -> None:
    """`w.sub(0)` shares the values of w, but is another function to UFL."""
    if not isinstance(whole, fem.Function):
        return
    others = {function for form in problem.plain_forms for function in form.coefficients()} - {
        whole
    }
    if reads(list(others), [whole], problem.comm):
        raise InputError(
            f"A form uses .sub() or .split() of the {name}, which UFL takes for fixed data. "
            "Use ufl.split(f) or f[i]."
        )


def _check_bounds(problem: Problem) -> None:
    """Bounds are evaluated before the solve, so they cannot follow the unknowns."""
    if reads(problem.bound_values, [problem.state, *_earlier(problem)], problem.comm):
        raise InputError(
            "A bound depends on the state or on a previous value, but bounds are fixed data. "
            "Limit an integral with a Constraint, or the state itself with state_lower or "
            "state_upper. For the values that it holds now, give a copy."
        )
    if reads(problem.bound_values, problem.per_control("control"), problem.comm):
        raise InputError(
            "A bound depends on a control, but bounds are fixed data. Couple the controls with a "
            "Constraint. For the values that the control holds now, give a copy."
        )


def _check_priors(problem: Problem) -> None:
    for name, control in _named_controls(problem).items():
        if (prior := problem.prior_of(control)) is None:
            continue
        if not isinstance(prior, Prior):
            raise InputError(f"prior must be a GaussianPrior, not a {type(prior).__name__}.")
        if problem.time and not problem.time.is_fixed(control):
            raise InputError(
                f"The {name} has a prior, and takes a value in each step. A prior is for a "
                "control that Time names as `fixed` or as `initial`."
            )
        prior.require_suited(control, name)


def check_random(problem: Problem, slots: list[Slot]) -> None:
    for slot in slots:
        terminals(slot)
        _refuse_views(problem, slot, "random input")
        if any(slot is sensors.reading for sensors in problem.sensors):
            raise InputError("Give readings to the Sensors themselves, not to their .reading.")
        if any(slot is unknown for unknown in (problem.state, *problem.per_control("control"))):
            raise InputError("The state and the control cannot be random inputs.")
        time_checks.check_random(problem, slot)
        if reads(problem.bound_values, terminals(slot), problem.comm):
            raise InputError(
                f"A bound depends on the random {label(slot)}, but bounds are the same in all "
                "samples. Give the tightest bound, or for the value that it holds now, a copy."
            )
        if not (constrains(problem, slot) or _in_objective(problem, terminals(slot))):
            raise InputError(
                f"The random {label(slot)} does not appear in the objective or the PDE."
            )


def constrains(problem: Problem, slot: Slot) -> bool:
    parts = terminals(slot)
    limited = any(analysis.depends(constraint.form, parts) for constraint in problem.constraints)
    # The values before the first step are set with the PDE's, wherever they appear.
    limited = limited or any(slot is earlier for earlier in _earlier(problem))
    return limited or any([_in_pde(problem, part) for part in parts])


def check_finite(problem: Problem, random: list[Terminal]) -> None:
    names = {control: f"The {name}" for name, control in _named_controls(problem).items()}
    names[problem.state] = "The start of the state"
    if time := problem.time:
        names |= dict.fromkeys(time.previous_states, "The initial state")
        random = [*random, *time.changing_values]
    given = set(names).union(*map(analysis.inputs, [problem.residual, *problem.scalar_forms]))
    for terminal in sorted(given - set(random), key=lambda t: (label(t), t.count())):
        if problem.comm.allreduce(not np.isfinite(storage(terminal)).all(), op=MPI.LOR):
            name = names.get(terminal, f"A {label(terminal)} in the forms")
            raise InputError(f"{name} holds a NaN or an infinity.")
