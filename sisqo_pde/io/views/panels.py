"""Draw one panel of a result's picture from sampled values. Runs on rank 0 alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from sisqo_pde.driver.result import Iteration
from sisqo_pde.io.views.samples import Facets, Panel
from sisqo_pde.process.json_text import JsonObject

INK, GROUND, ACTIVE = "#30343b", "#eef0f3", "#ff2fa0"
BLUE, ORANGE, GREY = "#2a6fb0", "#d9730d", "#7d8590"
AT_BOUND = Patch(facecolor="none", edgecolor=ACTIVE, hatch="////", label="at a bound")
AT_BOUND_LINE = Line2D([], [], color=ACTIVE, linewidth=3, label="at a bound")
FIRST_SHAPE = Line2D([], [], color=ORANGE, linewidth=1.2, label="first shape")
SENSOR: dict[str, Any] = {"marker": "o", "linestyle": "", "ms": 5, "mfc": "white", "mec": INK}


def draw(axes: Any, panel: Panel, box: np.ndarray, border: Facets | None) -> list[Artist]:
    """Draw `panel` in a domain with bounding `box`, and return its entries for the legend."""
    axes.set_title(panel.title, loc="left", parse_math=False)
    data, active = panel.data, panel.active
    if active is not None and not active.any():
        active = None
    if isinstance(data, np.ndarray) and panel.times is not None:
        _curves(axes, panel.times, data, active)
        return [] if active is None else [AT_BOUND_LINE]
    if isinstance(data, np.ndarray) and (data.ndim == 1 or len(data) == 1):
        _numbers(axes, data, active, box)
        return [] if active is None else [AT_BOUND_LINE]

    if panel.material and isinstance(data, Facets) and panel.is_surface:
        _solid(axes, data, box)
        return []

    legend: list[Artist]
    shown: list[Any] = [getattr(peer, "values", peer) for peer in panel.peers or [data]]
    colours = colour_scale(np.concatenate([np.ravel(values) for values in shown]))
    colours = ScalarMappable(Normalize(0, 1), "Greys") if panel.material else colours
    if isinstance(data, Facets):
        (_surface if panel.is_surface else _segments)(axes, data, colours, active, box)
        legend = [] if active is None else [AT_BOUND_LINE]
    else:
        _picture(axes, data, colours, active, box if panel.extent is None else panel.extent)
        legend = [] if active is None else [AT_BOUND]
        if panel.within is not None and np.nanmin(panel.within) < 0.5 < np.nanmax(panel.within):
            place = {"origin": "lower", "extent": box[:, :2].T.ravel()}
            axes.contour(panel.within, [0.5], colors="white", linewidths=0.8, **place)
    if not panel.is_surface:
        if border is not None:
            lines = list(border.corners)
            axes.add_collection(LineCollection(lines, colors=INK, lw=0.8, capstyle="round"))
        if panel.before is not None:
            lines = list(panel.before.corners)
            axes.add_collection(LineCollection(lines, colors=ORANGE, lw=1.2, capstyle="round"))
            legend.append(FIRST_SHAPE)
        margin = 0.03 * np.ptp(box, axis=0)[:2].max() * np.array([-1, 1])
        axes.set(xlim=box[:, 0] + margin, ylim=box[:, 1] + margin, aspect="equal")
        axes.spines[:].set_visible(False)
    if panel.sensors is not None and len(panel.sensors):
        style = SENSOR | ({"ms": 2, "mew": 0.4} if len(panel.sensors) > 150 else {})
        axes.plot(*panel.sensors.T, **style, zorder=5)
        legend.append(Line2D([], [], **SENSOR, label="sensor"))
    bar = axes.inset_axes([1.12, 0.15, 0.04, 0.7] if panel.is_surface else [1.02, 0.03, 0.04, 0.94])
    scale = axes.figure.colorbar(colours, cax=bar)
    scale.outline.set_visible(False)
    scale.formatter.set_powerlimits((-3, 4))
    return legend


def colour_scale(values: np.ndarray) -> ScalarMappable:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    reach = max(-low, high)
    if min(-low, high) > 0.05 * reach:
        return ScalarMappable(Normalize(-reach, reach), "RdBu_r")
    if high - low <= 1e-9 * reach:  # A constant: do not colour its rounding errors.
        low, high = low - (0.1 * reach or 1), high + (0.1 * reach or 1)
    return ScalarMappable(Normalize(low, high), "viridis")


def _picture(
    axes: Any,
    data: np.ndarray,
    colours: ScalarMappable,
    active: np.ndarray | None,
    box: np.ndarray,
) -> None:
    place = {"origin": "lower", "extent": box[:, :2].T.ravel()}
    axes.imshow(data, norm=colours.norm, cmap=colours.cmap, interpolation="nearest", **place)
    if active is not None:
        region = axes.contourf(active * 1.0, [0.5, 2], colors="none", hatches=["////"], **place)
        region.set(edgecolor=ACTIVE, linewidth=0.8)


def _segments(
    axes: Axes, data: Facets, colours: ScalarMappable, active: np.ndarray | None, box: np.ndarray
) -> None:
    def stroke(corners: np.ndarray, colour: str | np.ndarray, width: float) -> None:
        cap = "butt" if data.complete and len(data.corners) < 400 else "round"
        axes.add_collection(
            LineCollection(list(corners), colors=colour, lw=width, capstyle=cap, zorder=3)
        )

    stroke(data.corners, INK, 7.2)
    if active is not None:
        stroke(data.corners[active], ACTIVE, 11)
    stroke(data.corners, colours.to_rgba(data.values), 6)


def _surface(
    axes: Axes3D, data: Facets, colours: ScalarMappable, active: np.ndarray | None, box: np.ndarray
) -> None:
    rgba = colours.to_rgba(data.values)
    if active is not None:
        rgba[active] = 0.45 * rgba[active] + 0.55 * np.array([1, 0.18, 0.63, 1])
    if data.complete:
        axes.add_collection3d(Poly3DCollection(data.corners, fc=rgba, ec=rgba, lw=0.3))
    else:
        axes.scatter(*data.corners.mean(axis=1).T, c=rgba, s=14, lw=0, depthshade=False)
    _frame(axes, box)


def _solid(axes: Axes3D, data: Facets, box: np.ndarray) -> None:
    """Lit from above and from the viewer's side."""
    normals = np.cross(*(data.corners[:, 1:] - data.corners[:, :1]).transpose(1, 0, 2))
    light = normals @ [0.3, -0.5, 0.81] / np.linalg.norm(normals, axis=1)
    shades = np.outer(0.62 + 0.38 * light, [0.72, 0.8, 0.9])
    if data.complete:
        axes.add_collection3d(Poly3DCollection(data.corners, fc=shades, ec=shades, lw=0.3))
    else:
        axes.scatter(*data.corners.mean(axis=1).T, c=shades, s=3, lw=0, depthshade=False)
    _frame(axes, box)


def _frame(axes: Axes3D, box: np.ndarray) -> None:
    axes.set(xlim=box[:, 0], ylim=box[:, 1], zlim=box[:, 2], xlabel="x", ylabel="y")
    axes.set_box_aspect(np.ptp(box, axis=0), zoom=0.92)
    axes.locator_params(nbins=3)
    axes.tick_params(pad=0)


def _numbers(axes: Axes, data: np.ndarray, active: np.ndarray | None, box: np.ndarray) -> None:
    """A few numbers as bars; many, or a field on an interval, as a curve."""
    values = np.where(np.isfinite(data), data, np.nan).ravel()
    places = (
        np.arange(len(values)) if data.ndim == 1 else np.linspace(box[0, 0], box[1, 0], len(values))
    )
    marked = np.zeros(len(values), bool) if active is None else active.ravel()
    if len(values) <= 24:
        bars = axes.bar(places, values, 0.65, color=np.where(marked, ACTIVE, BLUE))
        axes.bar_label(bars, fmt="%.3g", padding=2, fontsize=8 if len(values) <= 10 else 5)
        axes.axhline(0, color=INK, lw=0.8)
        axes.use_sticky_edges = False
        axes.set(xticks=places, xlim=(-0.8, len(values) - 0.2), ymargin=0.1)
    else:
        axes.plot(places, values, color=BLUE)
        axes.plot(places[marked], values[marked], ".", color=ACTIVE)
    axes.set_xlabel("component" if data.ndim == 1 else "x")


def _curves(axes: Axes, times: np.ndarray, values: np.ndarray, active: np.ndarray | None) -> None:
    """Each value holds during its step."""
    for i, curve in enumerate(values.T):
        axes.stairs(curve, times, baseline=None, lw=1.6, label=str(i))
        if active is not None:
            steps = np.flatnonzero(active[:, i])
            axes.hlines(curve[steps], times[steps], times[steps + 1], ACTIVE, lw=4, zorder=0.5)
    axes.set(xlabel="time", xlim=times[[0, -1]])
    if 1 < values.shape[1] <= 10:
        axes.legend(title="component", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def draw_history(
    objective: Axes, residuals: Axes, work: Axes, history: Sequence[Iteration]
) -> None:
    """The objective, the residuals and the Krylov iterations of each step."""

    def column(name: str) -> np.ndarray:
        return np.array([getattr(step, name) for step in history], dtype=float)

    number, few = column("number"), len(history) <= 60
    values = column("objective")
    shown = np.isfinite(values)
    objective.plot(number[shown], values[shown], color=INK, marker="o" if few else "", ms=3.5)
    objective.set_title("Objective", loc="left")
    if shown.any() and values[shown].max() > 100 * values[shown].min() > 0:
        objective.set_yscale("log")

    curves = {"stationarity": BLUE, "feasibility": ORANGE, "statistical_error": GREY}
    for name, colour in curves.items():
        values = column(name)
        shown = np.isfinite(values)
        # The line joins iterates across unmeasured ones, but must not pass over an exact zero.
        values[values <= 0] = np.nan
        if np.isfinite(values).any():
            style: dict[str, Any] = {
                "color": colour,
                "marker": "o" if few else "",
                "ms": 3.5,
                "lw": 1.4,
            }
            residuals.semilogy(number[shown], values[shown], label=name.replace("_", " "), **style)
    residuals.set_title("Convergence", loc="left")

    normal, tangential = column("normal_iterations"), column("tangential_iterations")
    title, stacks = (
        "Krylov iterations",
        [
            ("normal step", 0 * normal, normal, ORANGE),
            ("tangential step", normal, normal + tangential, BLUE),
        ],
    )
    if not (normal + tangential).any():  # as in mirror descent
        name = "batch_size" if column("batch_size").max(initial=0) > 1 else "step_size"
        title, stacks = name.replace("_", " ").capitalize(), [("", 0 * normal, column(name), BLUE)]
    for label, low, high, colour in stacks:
        if few:
            work.bar(number, high - low, 0.7, bottom=low, color=colour, label=label)
        else:
            work.fill_between(number, low, high, step="mid", color=colour, lw=0, label=label)
    work.set_title(title, loc="left")
    work.set_ylim(0, 1.25 * max(1, stacks[-1][2].max(initial=0)))
    work.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axes in (objective, residuals, work):
        axes.set_xlabel("iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(axis="y", color=GROUND)
        axes.set_axisbelow(True)
        if history and axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False, ncols=2 if axes is work else 1)


def draw_levels(axes: Axes, levels: Sequence[JsonObject]) -> None:
    """The samples as bars, and the variance of one as points."""
    places, other = np.arange(len(levels)), axes.twinx()
    colours = [GREY if level["dropped"] else BLUE for level in levels]
    axes.bar(places, [level["samples"] for level in levels], 0.6, color=colours, log=True)
    other.semilogy(places, [level["variance"] or np.nan for level in levels], "o-", color=ORANGE)
    labels = [f"{level['unknowns']:,}" + "\ndropped" * level["dropped"] for level in levels]
    axes.set(xticks=places, xticklabels=labels, xlabel="unknowns", ylim=(1, None))
    axes.set_ylabel("samples", color=BLUE)
    other.set_ylabel("variance of one", color=ORANGE)
    axes.set_title("Levels", loc="left")
