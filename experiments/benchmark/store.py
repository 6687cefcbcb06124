"""The results so far, in one JSON file that is rewritten after every run."""

import json
from pathlib import Path
from statistics import median
from typing import Any

from experiments.benchmark.suites import Case
from sisqo_pde.errors import InputError

VERSION = 1


class Store:
    """`runs` and `tolerances` go by `Case.key`. A run's `outcome` is "ok" or says what failed."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / "results.json"
        self.runs: dict[str, list[dict[str, Any]]] = {}
        self.tolerances: dict[str, float] = {}
        try:
            (folder / "references").mkdir(parents=True, exist_ok=True)
            if self.path.exists():
                stored = json.loads(self.path.read_text())
                if stored["version"] != VERSION:
                    raise ValueError(f"its format is version {stored['version']}, not {VERSION}")
                self.runs, self.tolerances = stored["runs"], stored["tolerances"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"Cannot use {self.path}: {error}. Choose another --out.") from error

    def save(self) -> None:
        stored = {"version": VERSION, "runs": self.runs, "tolerances": self.tolerances}
        partial = self.path.with_suffix(".partial")
        partial.write_text(json.dumps(stored, indent=1))
        partial.replace(self.path)

    def reference(self, case: Case) -> Path:
        return self.folder / "references" / f"{case.instance}.v{VERSION}.npz"

    def of(self, case: Case) -> list[dict[str, Any]]:
        return self.runs.get(case.key, [])

    def median(self, case: Case, quantity: str) -> float | None:
        """Over the runs that succeeded."""
        good = [run for run in self.of(case) if run["outcome"] == "ok" and quantity in run]
        return median(run[quantity] for run in good) if good else None

    def forget(self, case: Case) -> None:
        self.runs.pop(case.key, None)
        self.tolerances.pop(case.key, None)
