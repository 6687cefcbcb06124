"""How much memory all time steps need, to refuse a problem that cannot fit."""

import math

from mpi4py import MPI

from sisqo_pde.errors import InputError
from sisqo_pde.fem.time.step_forms import StepForms
from sisqo_pde.process.memory import node_memory

# Just below the least that was measured, in bytes for each unknown and step. See docs/time.md.
_STATE, _CONTROL = 250, 450
_FACTOR = 25  # times the binary logarithm of the unknowns, for each operator
_STEP = 10_000  # for each step on each rank


def estimate(forms: StepForms) -> float:
    """Bytes on this rank."""
    changing = (c for c in forms.controls if not forms.time._is_fixed(c.given))
    local, whole = forms.state.size
    factors = _FACTOR * math.log2(whole) * local * forms.operator_count
    per_step = _STEP + _STATE * local + _CONTROL * sum(c.unknown.size[0] for c in changing)
    return factors + per_step * (len(forms.time.times) - 1)


def refuse_too_large(forms: StepForms) -> None:
    """Collective."""
    node = forms.comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed, offered = node.allreduce(estimate(forms)), node_memory()
    node.Free()
    _, needed, offered = max(forms.comm.allgather((needed / offered, needed, offered)))
    if needed > offered:
        raise InputError(
            f"The {len(forms.time.times) - 1:,} steps of {forms.state.size[1]:,} unknowns need "
            f"about {needed / 1e9:,.1f} GB of memory on one node, which has {offered / 1e9:,.1f} "
            "GB: the states of all steps are kept. Use fewer steps, a coarser mesh or more nodes."
        )
