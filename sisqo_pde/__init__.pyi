"""The public names."""

from .api.check import check as check
from .api.evaluate import evaluate as evaluate
from .api.reduced import ReducedProblem as ReducedProblem
from .api.solve import solve as solve
from .driver.result import Result as Result
from .errors import InputError as InputError
from .inference.laplace import load_posterior as load_posterior
from .inference.laplace import posterior as posterior
from .inference.prior import GaussianPrior as GaussianPrior
from .io.array_fields import field_from_array as field_from_array
from .io.meshes.read import read_mesh as read_mesh
from .io.meshes.unit import unit_mesh as unit_mesh
from .io.problem_files import load_problem as load_problem
from .io.storage.results import load_result as load_result
from .io.storage.results import save_result as save_result
from .io.tables.sensors import read_sensors as read_sensors
from .io.views.designs import write_design as write_design
from .io.views.histogram import plot_costs as plot_costs
from .io.views.paraview import write_fields as write_fields
from .io.views.plots import plot_result as plot_result
from .options import Options as Options
from .sampling.disk import DiskArray as DiskArray
from .sampling.sources import Distribution as Distribution
from .sampling.sources import Experiments as Experiments
from .sampling.sources import FiniteSum as FiniteSum
from .sampling.sources import Stream as Stream
from .statement.controls import control_on as control_on
from .statement.densities.density import Density as Density
from .statement.integrals import Constraint as Constraint
from .statement.integrals import of_integrals as of_integrals
from .statement.problem import ControlProblem as ControlProblem
from .statement.problem import Metric as Metric
from .statement.program import NonlinearProgram as NonlinearProgram
from .statement.random_field import RandomField as RandomField
from .statement.risk import CVaR as CVaR
from .statement.risk import MeanVariance as MeanVariance
from .statement.sensors import Sensors as Sensors
from .statement.shapes.shape import Shape as Shape
from .statement.time import Time as Time

__version__: str
