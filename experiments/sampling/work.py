"""Control error against work on `snapshots`, for every estimator."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import sisqo_pde as sp
from problems import snapshots

ACCURACY = 1e-2
type Row = dict[str, Any]


def relative_error(control: fem.Function, reference: np.ndarray) -> float:
    """In L2. `reference` holds the entries of a control on an equal mesh."""
    other = control.copy()
    other.x.array[:] = reference
    error, size = (fem.assemble_scalar(fem.form(f**2 * ufl.dx)) for f in (control - other, other))
    return float(np.sqrt(error / size))


def measure(cells: int, terms: int, seeds: int) -> list[Row]:
    """`adaptive` ends on its own test. The others end on a budget, and so pay for no test."""
    reference = sp.solve(snapshots.problem(cells, terms), estimator="full", tol=1e-7)
    optimum = reference.control.x.array

    def runs(estimator: str, count: int, **options: Any) -> Row:
        found = []
        for seed in range(count):
            problem = snapshots.problem(cells, terms)
            started = time.perf_counter()
            result = sp.solve(
                problem, estimator=estimator, seed=seed, exact_objective=False, **options
            )
            seconds = time.perf_counter() - started
            found.append((result.term_gradients, seconds, relative_error(result.control, optimum)))
        gradients, seconds, error = np.median(found, axis=0)
        row = {"estimator": estimator, "tol": options.get("tol"), "gradients": gradients}
        return row | {"seconds": seconds, "error": error, "worst": max(run[2] for run in found)}

    rows = [runs("adaptive", seeds, tol=tol) for tol in (3e-2, ACCURACY, 5e-3, 2e-3)]
    rows += [runs("sample", seeds, batch_size=32, max_samples=n) for n in (300, 1000, 3000)]
    rows += [runs("svrg", 1, max_samples=int(n * terms)) for n in (1.5, 2.5, 3.5)]
    return rows + [runs("full", 1, max_samples=int((n + 0.9) * terms)) for n in (1, 2, 3)]


def report(rows: list[Row]) -> str:
    lines = [
        "| estimator | tol | term gradients | seconds | error | worst error |",
        "|---" * 6 + "|",
    ]
    lines += [
        f"| {r['estimator']} | {r['tol'] or ''} | {r['gradients']:,.0f} | {r['seconds']:.2f} "
        f"| {r['error']:.1e} | {r['worst']:.1e} |"
        for r in rows
    ]
    ours = next(row for row in rows if row["tol"] == ACCURACY)
    full = next(row for row in rows if row["estimator"] == "full" and row["error"] <= ACCURACY)
    gains = [full[name] / ours[name] for name in ("gradients", "seconds")]
    lines.append(
        f"\nTo an error of {ACCURACY:g}, full takes {gains[0]:.1f} times the term gradients "
        f"and {gains[1]:.1f} times the time of adaptive."
    )
    return "\n".join(lines)


def plot(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    labels = {"gradients": "term gradients", "seconds": "seconds"}
    for axes, (key, label) in zip(figure.subplots(1, 2, sharey=True), labels.items(), strict=True):
        for name in dict.fromkeys(row["estimator"] for row in rows):
            points = [(row[key], row["error"]) for row in rows if row["estimator"] == name]
            axes.loglog(*zip(*points, strict=True), "o-", label=name)
        axes.axhline(ACCURACY, color="gray", linestyle=":")
        axes.set_xlabel(label)
        axes.tick_params(which="minor", labelbottom=False)
    figure.axes[0].set_ylabel("relative error of the control")
    figure.axes[0].legend()
    figure.savefig(path, dpi=110)
