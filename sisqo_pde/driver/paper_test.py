"""The stopping test of section 4.4, which needs the true gradient."""

import math

from petsc4py import PETSc

from sisqo_pde.errors import InputError
from sisqo_pde.linalg.blocks import applied, transposed_product
from sisqo_pde.linalg.krylov import configure
from sisqo_pde.sampling.batches import single
from sisqo_pde.sampling.estimators import Estimator
from sisqo_pde.sqp.subproblem import Iterate

_MAX_NORM = PETSc.NormType.NORM_INFINITY
_REFINEMENTS = 3  # J J' squares the condition number


class PaperTest:
    def __init__(self, estimator: Estimator) -> None:
        self._model = estimator.model
        mean = getattr(estimator.source, "mean", None)
        self._batch = estimator.whole if mean is None else single(self._model.comm, mean)
        if self._batch is None:
            raise InputError(
                "The paper's stopping test needs the true gradient. Give the Distribution "
                "its mean, or set tol to use the relative test."
            )
        self._ksp = PETSc.KSP()

    def measure(self, iterate: Iterate) -> tuple[float, float]:
        """The max norms of c and of the gradient of the Lagrangian at least-squares multipliers."""
        jacobian = iterate.point.jacobian
        if not (self._ksp and self._model.traits.linear):
            self._factor(jacobian)
        residual = iterate.point.gradient(self._batch)
        for _ in range(_REFINEMENTS):
            multipliers = applied(self._ksp.solve, jacobian @ residual)
            residual = residual - transposed_product(jacobian, multipliers)
        stationarity = residual.norm(_MAX_NORM) if math.isfinite(residual.norm()) else math.inf
        return iterate.point.constraints.norm(_MAX_NORM), stationarity

    def _factor(self, jacobian: PETSc.Mat) -> None:
        self.close()
        self._ksp = PETSc.KSP().create(jacobian.comm)
        self._ksp.setOperators(jacobian.matMult(jacobian.transpose(PETSc.Mat())))
        defaults = {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_24": 1,  # go on at a null pivot
        }
        configure(self._ksp, "sisqo_multipliers_", defaults)

    def close(self) -> None:
        self._ksp.destroy()
