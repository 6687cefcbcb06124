"""One table as Markdown, LaTeX and CSV."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .records import Row

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"}


@dataclass(frozen=True)
class Table:
    """`columns` maps a key of the rows to its heading and number format.

    A row's `paper_KEY` is printed in brackets after `KEY`; in CSV it has a column of its own.
    """

    name: str
    caption: str
    columns: dict[str, tuple[str, str]]
    rows: list[Row]

    def cells(self) -> list[list[str]]:
        body = [[self._cell(row, key) for key in self.columns] for row in self.rows]
        return [[heading for heading, _ in self.columns.values()], *body]

    def markdown(self) -> str:
        head, *body = ([re.sub(r"([\\|<*`])", r"\\\1", c) for c in line] for line in self.cells())
        lines = ["| " + " | ".join(line) + " |" for line in [head, ["---"] * len(head), *body]]
        return "\n".join([self.caption, "", *lines, ""])

    def latex(self) -> str:
        head, *body = (" & ".join(map(_latex, line)) + r" \\" for line in self.cells())
        opening = r"\begin{table}\centering\small\begin{tabular}{" + "l" * len(self.columns) + "}"
        closing = r"\end{tabular}\caption{" + _latex(self.caption) + r"}\end{table}"
        return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", closing, ""])

    def write(self, folder: Path) -> None:
        (folder / f"{self.name}.md").write_text(self.markdown(), encoding="utf-8")
        (folder / f"{self.name}.tex").write_text(self.latex(), encoding="utf-8")
        write_csv(folder / f"{self.name}.csv", self.rows)

    def _cell(self, row: Row, key: str) -> str:
        ours, papers = (_text(row.get(k), self.columns[key][1]) for k in (key, f"paper_{key}"))
        return f"{ours} ({papers})" if f"paper_{key}" in row else ours


def endings(runs: list[Row]) -> str:
    """How many runs ended in each way."""
    counts = Counter(run["status"] for run in runs)
    words = {
        "max_krylov_iterations": "on the MINRES budget",
        "max_iterations": "on the iteration limit",
    }
    return ", ".join(f"{n} {words.get(status, status)}" for status, n in counts.most_common())


def write_csv(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)


def _text(value: Any, number_format: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return " ".join(value.split()) if isinstance(value, str) else format(value, number_format)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)
