"""The steps of a march in reverse order, from snapshots where not all of them can be kept."""

import math
from collections.abc import Callable, Iterator

from sisqo_pde.linalg.marching import marching

# What a step has found and what those before it have, the latest first, as far as a scheme looks.
type Window[T] = tuple[T, ...]
type Advance[T] = Callable[[int, Window[T]], T]  # finds one step from those before it


def forward[T](advance: Advance[T], steps: int, depth: int) -> Iterator[tuple[int, Window[T]]]:
    """Each step with its window. Collective."""
    window: Window[T] = ()
    for step in marching(range(steps), "forward"):
        window = advance(step, window[:depth]), *window[:depth]
        yield step, window


def backward[T](
    advance: Advance[T], steps: int, depth: int, snapshots: int
) -> Iterator[tuple[int, Window[T]]]:
    """Likewise, from the last step to the first. Without `snapshots` it keeps all steps."""
    if snapshots:
        windows = _recomputed(advance, steps, depth, snapshots)
    else:
        kept = [window for _, window in forward(advance, steps, depth)]
        windows = (kept.pop() for _ in range(steps))
    for step in marching(range(steps)[::-1], "backward"):
        yield step, next(windows)


def _recomputed[T](
    advance: Advance[T], steps: int, depth: int, snapshots: int
) -> Iterator[Window[T]]:
    """By Griewank and Walther's binomial schedule."""
    import checkpoint_schedules as schedules  # slow to import

    window: Window[T] = ()
    kept: dict[int, Window[T]] = {}
    for action in schedules.MultistageCheckpointSchedule(steps, snapshots, 0):
        if isinstance(action, schedules.Forward):
            if action.write_ics:
                kept[action.n0] = window[:depth]
            for step in range(action.n0, action.n1):
                window = advance(step, window[:depth]), *window[:depth]
        elif isinstance(action, schedules.Reverse):
            yield window
        elif isinstance(action, schedules.Copy):
            window = kept[action.n]
        elif isinstance(action, schedules.Move):
            window = kept.pop(action.n)


def extra_marches(steps: int, snapshots: int) -> float:
    """What that schedule recomputes, in whole marches (Griewank and Walther, 2000)."""
    repeats = 0
    while math.comb(snapshots + repeats, snapshots) < steps:
        repeats += 1
    return repeats - math.comb(snapshots + repeats, snapshots + 1) / steps
