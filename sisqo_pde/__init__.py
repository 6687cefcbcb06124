"""PDE-constrained optimal control with a stochastic objective."""

from importlib import import_module
from typing import Any

from mpi4py import MPI as _MPI  # noqa: F401

# Loaded on first use, so that `sisqo-pde --help` does not wait for DOLFINx.
_HOMES = {
    "ControlProblem": "fem.problem",
    "DiskArray": "sampling.disk",
    "Distribution": "sampling.sources",
    "FiniteSum": "sampling.sources",
    "InputError": "errors",
    "Metric": "fem.problem",
    "NonlinearProgram": "arrays",
    "Options": "options",
    "Result": "driver.result",
    "Sensors": "fem.sensors",
    "Stream": "sampling.sources",
    "check": "api",
    "control_on": "fem.controls",
    "field_from_array": "io.fields",
    "load_result": "io.results",
    "read_mesh": "io.meshes",
    "read_sensors": "io.sensors",
    "solve": "api",
    "unit_mesh": "fem.unit_mesh",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sisqo_pde' has no attribute {name!r}")
    return getattr(import_module(f"sisqo_pde.{_HOMES[name]}"), name)
