"""The box plots of Figure 1."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .records import Row

_LIMITS = {"feasibility": 1e-6, "stationarity": 1e-2}
_SHOWN = 1e-16, 1e16  # a logarithmic axis has no place for 0 or infinity


def draw(groups: dict[tuple[float, str], list[Row]], measure: str, path: Path) -> None:
    """One box for each noise level and strategy, with every run as a dot."""
    noises, strategies = (list(dict.fromkeys(keys)) for keys in zip(*groups, strict=True))
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for (noise, strategy), runs in groups.items():
        values = np.clip([run[measure] for run in runs], *_SHOWN)
        index = strategies.index(strategy)
        place = noises.index(noise) + 0.27 * (index - (len(strategies) - 1) / 2)
        axes.boxplot(
            values,
            positions=[place],
            widths=0.22,
            whis=(0, 100),
            patch_artist=True,
            boxprops={"facecolor": (f"C{index}", 0.35)},
            medianprops={"color": "black", "linewidth": 2},
        )
        spread = np.linspace(-0.08, 0.08, len(values))
        axes.plot(place + spread, values, ".", color=f"C{index}", markersize=3, zorder=3)
    limit = axes.axhline(_LIMITS[measure], color="gray", linestyle=":", label="stopping test")
    axes.set_xticks(range(len(noises)), [f"{noise:g}" for noise in noises])
    axes.set(yscale="log", xlabel="noise level", ylabel=f"{measure} error")
    keys = [Patch(color=f"C{i}", alpha=0.6, label=name) for i, name in enumerate(strategies)]
    figure.legend(handles=[*keys, limit], loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=130)
