"""One picture of a result: its fields and its convergence."""

from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sisqo_pde.driver.result import Result, leaves
from sisqo_pde.io.field_parts import entries, parts
from sisqo_pde.io.storage.atomic import replacing
from sisqo_pde.io.views import samples
from sisqo_pde.io.views.material import as_projected, outline_material, surface
from sisqo_pde.io.views.shapes import before_and_after
from sisqo_pde.process.parallel import on_root
from sisqo_pde.statement.densities.density import Density
from sisqo_pde.statement.displacement import Displacement
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.program import NonlinearProgram
from sisqo_pde.statement.time import Curves, Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A field's name and value, the user's own function, and the multiplier of its bounds.
type Shown = tuple[str, Any, object, Any]

_PROGRAM = {"state": "Variables", "control": "Variables", "adjoint": "Multipliers"}
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.usetex": False,
}


def plot_result(
    path: str | PathLike[str], problem: ControlProblem | NonlinearProgram, result: Result
) -> None:
    """Write a PNG of the state, control and adjoint, and of the history. Collective.

    With time, it shows the first, the middle and the last state and control, and scalars as curves.

    Args:
        path: The file.
        problem: Gives the names of the fields, and the sensors.
        result: What `solve` returned for it.

    Raises:
        InputError: The file cannot be written.
    """
    shown = fields_of(problem, result)
    panels, box, border = sample_fields(problem, result.state, result.control, shown)
    on_root(
        getattr(problem, "comm", MPI.COMM_SELF),
        lambda: _save(Path(path), panels, box, border, result),
    )


def sample_fields(
    problem: ControlProblem | NonlinearProgram, state: Any, control: object, shown: list[Shown]
) -> tuple[list[samples.Panel], np.ndarray, samples.Facets | None]:
    """The panels, the domain's box and its outline. `state` and `control` give the meshes."""
    sample = partial(_sample_in_place, problem, state, control, shown)
    moving = [z for _, z in entries("control", control) if isinstance(z, Displacement)]
    if moving and isinstance(problem, ControlProblem) and problem.shape is not None:
        return before_and_after(moving[0], problem.shape.moving, sample)
    return sample()


def _sample_in_place(
    problem: ControlProblem | NonlinearProgram, state: Any, control: object, shown: list[Shown]
) -> tuple[list[samples.Panel], np.ndarray, samples.Facets | None]:
    states = leaves("state", state[:1] if isinstance(state, Series) else state)
    on_mesh = bool(states)
    box, border, height, rasters = np.zeros((2, 3)), None, 0.0, {}
    if on_mesh:
        space = states[0][1].function_space
        domain = space.mesh
        box, dim = samples.bounding_box(domain), domain.topology.dim
        border = samples.outline(domain) if dim == domain.geometry.dim == 2 else None
        if dim == 3:
            # The slice has to cut a control that fills only part of the volume.
            first = leaves("control", control)[0][1]
            home = getattr(first, "function_space", space).mesh
            height = samples.slice_height(home if home.topology.dim == 3 else domain)

    def sample(function: fem.Function) -> Any:
        mesh = function.function_space.mesh
        if mesh.topology.dim < mesh.geometry.dim:
            return samples.sample_facets(function)
        if id(mesh) not in rasters:
            rasters[id(mesh)] = samples.Raster(mesh, box, height)
        return rasters[id(mesh)].sample(function)

    def of_field(name: str, value: Any, given: Any, multiplier: Any) -> list[samples.Panel]:
        panels = []
        for k, (label, part) in enumerate(parts(name, value)):
            panel = samples.Panel(label.replace("_", " ").capitalize(), sample(part))
            panel.title += _given_name(given, name)
            panel.title += ", magnitude" if part.ufl_shape else ""
            if part.function_space.mesh.topology.dim == 3:
                panel.title += f" at z = {height:.4g}"
            if isinstance(given, Density):
                panel.material = True
                projected = any(given is z for z in getattr(problem, "projected_densities", ()))
                if projected and isinstance(panel.data, np.ndarray):
                    panel.data = as_projected(panel.data, given)
                    panel.title += ", projected"
            elif multiplier is not None:
                marks = sample(_indicator(parts(name, multiplier)[k][1]))
                panel.active = (marks.values if isinstance(marks, samples.Facets) else marks) > 0.49
            if not name.startswith("control"):
                panel.sensors = _sensors(problem)
            panels.append(panel)
        return panels

    panels: list[samples.Panel] = []
    for name, value, given, multiplier in shown:
        title = name.replace("_", " ").capitalize() if on_mesh else _PROGRAM[name]
        if isinstance(value, Series):
            panels += _snapshots(partial(of_field, name), value, given, multiplier)
        elif isinstance(value, fem.Function):
            panels += of_field(name, value, given, multiplier)
            if isinstance(value, Density) and value.function_space.mesh.topology.dim == 3:
                panels.append(samples.Panel("Material", surface(value), material=True))
        elif value is not None and np.size(value):
            shape = (len(value), -1) if isinstance(value, Curves) else (-1,)
            active = None if multiplier is None else np.reshape(multiplier, shape) != 0
            time = getattr(problem, "time", None)
            times = time.times if time and isinstance(value, Curves) else None
            panels.append(samples.Panel(title, np.reshape(value, shape), active, times=times))
    outline_material(panels)
    return panels, box, border


def _snapshots(of_field: Any, series: Series, given: Any, multiplier: Any) -> list[samples.Panel]:
    """A row of panels for each part of the field, with one colour scale."""
    frames, last = [], len(series) - 1
    for k in (0, last // 2, last):
        back = last - k  # the initial state has no multiplier
        held = multiplier[-1 - back] if multiplier and back < len(multiplier) else None
        frames.append(of_field(series[k], given, held))
        for panel in frames[-1]:
            panel.title += f", t = {series.times[k]:.4g}"
    rows = list(zip(*frames, strict=True))
    for row in rows:
        for panel in row:
            panel.peers = [other.data for other in row]
    return [panel for row in rows for panel in row]


def fields_of(problem: ControlProblem | NonlinearProgram, result: Result) -> list[Shown]:
    held = {"state": getattr(result, "state_multiplier", None), "control": result.bound_multiplier}
    shown = []
    for role in ("state", "control", *([] if isinstance(result.state, Series) else ["adjoint"])):
        given = dict(entries(role, getattr(problem, role, None)))
        multipliers = dict(entries(role, held.get(role)))
        for name, value in entries(role, getattr(result, role)):
            shown.append((name, value, given.get(name), multipliers.get(name)))
    return sorted(shown, key=lambda entry: not isinstance(entry[1], Series))  # each fills a row


def _given_name(given: Any, role: str) -> str:
    """What the user called the function, to follow its role in a title. "f" is the default."""
    name = getattr(given, "name", role)
    return "" if name in ("f", role.split("_")[0], role) else f": {name[:40]}"


def _indicator(multiplier: fem.Function) -> fem.Function:
    marks = fem.Function(multiplier.function_space)
    marks.x.array[:] = multiplier.x.array != 0
    marks.x.scatter_forward()
    return marks


def _sensors(problem: ControlProblem | NonlinearProgram) -> np.ndarray:
    """Where the sensors are, seen from above."""
    groups = [np.asarray(group.positions) for group in getattr(problem, "sensors", ())]
    return np.concatenate([np.zeros((0, 2)), *(p[:, :2] for p in groups if p.shape[1] > 1)])


def _save(
    path: Path,
    panels: list[samples.Panel],
    box: np.ndarray,
    border: samples.Facets | None,
    result: Result,
) -> None:
    # Imported here so that only rank 0 loads Matplotlib. A bare Figure needs no display.
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    from sisqo_pde.io.views.panels import draw, draw_history, draw_levels

    width, depth = np.ptp(box, axis=0)[:2]
    aspect = depth / width if depth and not any(panel.is_surface for panel in panels) else 0.9
    columns = 1 if aspect < 0.25 else 2 if len(panels) == 4 else min(max(len(panels), 1), 3)
    columns = 3 if isinstance(result.state, Series) and columns == 2 else columns
    rows = max(1, -(-len(panels) // columns))
    tall = rows * (0.75 + np.clip(8.8 / columns * aspect, 1.2, 4.2))
    with rc_context(STYLE):
        figure: Any = Figure(figsize=(12, tall + 3.2), dpi=120, layout="constrained")
        figure.get_layout_engine().set(w_pad=0.09, h_pad=0.06)
        top, bottom = figure.subfigures(2, 1, height_ratios=[tall, 2.7])
        legend: dict[object, object] = {}
        for k, panel in enumerate(panels, start=1):
            wide = panel.times is not None and k == len(panels)  # the last curves fill their row
            place = (k, rows * columns) if wide else k
            axes = top.add_subplot(
                rows, columns, place, projection="3d" if panel.is_surface else None
            )
            legend |= {entry.get_label(): entry for entry in draw(axes, panel, box, border)}
        levels = getattr(result, "levels", [])
        objective, residuals, work, *rest = bottom.subplots(1, 4 if levels else 3)
        if levels:
            draw_levels(rest[0], levels)
        draw_history(objective, residuals, work, result.history)
        status = str(result.status).replace("_", " ").capitalize()
        figure.suptitle(
            f"{status}:  objective {result.objective:.6g},  {result.iterations:,} iterations,  "
            f"{result.unknowns:,} unknowns",
            x=0.01,
            ha="left",
            fontsize=12,
            fontweight="bold",
            parse_math=False,
        )
        if legend:
            figure.legend(handles=list(legend.values()), loc="upper right", ncols=2, frameon=False)
        write_png(figure, path)


def write_png(figure: "Figure", path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, format="png")
