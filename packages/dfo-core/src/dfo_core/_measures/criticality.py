"""The best decrease of a linear function within the unit ball and a box."""

import numpy as np

from dfo_core._numerics.arrays import Array


def box_decrease(gradient: Array, below: Array, above: Array) -> float:
    """The maximum of `-gradient @ d` over `below <= d <= above` and `|d| <= 1`.

    The maximiser is `clip(-t * gradient)` for the `t` at which it reaches the sphere, so the
    variables meet their bounds in the order of `room / slope`.
    """
    room = np.minimum(np.where(gradient > 0, -below, above), 1.0)
    slope = np.abs(gradient)
    unit = slope[room > 0].max(initial=0.0)
    # Dividing by the largest slope keeps the squares from overflowing or vanishing.
    moving = (room > 0) & (slope > 1e-100 * unit)
    if not moving.any():
        return 0.0
    room, slope = room[moving], slope[moving] / unit
    order = np.argsort(room / slope)
    room, slope = room[order], slope[order]
    used = np.cumsum(room**2) - room**2
    rest = np.cumsum(slope[::-1] ** 2)[::-1]
    reaches_sphere = used + (room / slope) ** 2 * rest >= 1.0
    if not reaches_sphere.any():
        return float(unit * (slope @ room))
    k = int(reaches_sphere.argmax())
    return float(unit * (slope[:k] @ room[:k] + np.sqrt(max(1.0 - used[k], 0.0) * rest[k])))
