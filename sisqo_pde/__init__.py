"""PDE-constrained optimal control with a stochastic objective."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sisqo_pde import runtime

if TYPE_CHECKING:
    from sisqo_pde.api import check as check
    from sisqo_pde.api import solve as solve
    from sisqo_pde.arrays import NonlinearProgram as NonlinearProgram
    from sisqo_pde.driver.result import Result as Result
    from sisqo_pde.errors import InputError as InputError
    from sisqo_pde.fem.controls import control_on as control_on
    from sisqo_pde.fem.problem import ControlProblem as ControlProblem
    from sisqo_pde.fem.problem import Metric as Metric
    from sisqo_pde.fem.sensors import Sensors as Sensors
    from sisqo_pde.fem.unit_mesh import unit_mesh as unit_mesh
    from sisqo_pde.io.fields import field_from_array as field_from_array
    from sisqo_pde.io.meshes import read_mesh as read_mesh
    from sisqo_pde.io.paraview import write_fields as write_fields
    from sisqo_pde.io.plots import plot_result as plot_result
    from sisqo_pde.io.results import load_result as load_result
    from sisqo_pde.io.results import save_result as save_result
    from sisqo_pde.io.sensors import read_sensors as read_sensors
    from sisqo_pde.options import Options as Options
    from sisqo_pde.problem_files import load_problem as load_problem
    from sisqo_pde.sampling.disk import DiskArray as DiskArray
    from sisqo_pde.sampling.sources import Distribution as Distribution
    from sisqo_pde.sampling.sources import FiniteSum as FiniteSum
    from sisqo_pde.sampling.sources import Stream as Stream

__version__ = "0.1.0"

runtime.prepare()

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
    "load_problem": "problem_files",
    "load_result": "io.results",
    "plot_result": "io.plots",
    "read_mesh": "io.meshes",
    "read_sensors": "io.sensors",
    "save_result": "io.results",
    "solve": "api",
    "unit_mesh": "fem.unit_mesh",
    "write_fields": "io.paraview",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sisqo_pde' has no attribute {name!r}")
    runtime.require_usable()
    return getattr(import_module(f"sisqo_pde.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
