"""A failure in one sample."""

from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.process.groups import Shared

# Those that another control may avoid.
FAILURES = ("singular_operator", "infeasible", "not_finite", "krylov_stalled")


class SampleFailure(Breakdown, Shared):
    """A Breakdown whose message names a sample."""

    def __init__(self, status: str, message: str) -> None:
        Exception.__init__(self, message)
        self.status = status

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return SampleFailure, (self.status, str(self))
