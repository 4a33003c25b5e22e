"""Telling a minimum from the edge of a region in which evaluations fail."""

from collections.abc import Sequence

from dfo_core._arrays import Array
from dfo_core._protocol import Point, Steps, Stop, evaluate
from dfo_core._status import Status

# Other multiples of a failed step. Scattered failures seldom hit them all; a region does.
_RETRIES = (1.2, 1.5, 1.9, 2.4, 3.0)


def stop_at_rest(point: Point, failed: Sequence[Array]) -> Steps[Stop]:
    """Conclude a run whose stopping test is met at `point`.

    `failed` are the points of that test which failed. If one of them lies in a region of
    failures, the test shows nothing in its direction, and the run has stalled.
    """
    for x in failed:
        for multiple in _RETRIES:
            if not (yield from evaluate(point.x + multiple * (x - point.x))).failed:
                break
        else:
            return Stop(
                Status.STALLED,
                "Evaluations fail right next to x: describe that edge by a bound or a constraint.",
            )
    return Stop(Status.CONVERGED)
