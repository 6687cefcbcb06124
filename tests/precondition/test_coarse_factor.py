"""A coarse problem that cannot be factored is reported on all ranks, and raises nothing."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

from sisqo_pde.precondition.coarse_problem import _factor

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("size", [10, 100_000], ids=["SuperLU", "MUMPS"])
def test_a_matrix_that_is_singular_on_one_rank_gives_no_factor(size):
    comm, diagonal = MPI.COMM_WORLD, np.full(size, 2.0)
    matrix = sparse.diags_array(diagonal, format="csr")
    assert np.allclose(_factor(matrix, comm)(diagonal), 1)
    if comm.rank == 0:
        matrix.data[3] = 0
    assert _factor(matrix, comm) is None
