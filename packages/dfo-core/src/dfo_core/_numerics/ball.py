"""The trust-region subproblem without constraints."""

import math

import numpy as np

from dfo_core._numerics.arrays import Array

_MOST_SHIFTS, _ACCURACY = 30, 1e-4
# The least curvature that is divided by, relative to the problem's own.
_FLATTEST = 1e-12


def minimize_in_ball(curvatures: Array, slopes: Array, radius: float) -> Array:
    """The minimiser of `slopes @ u + curvatures @ u**2 / 2` with `|u| <= radius`.

    `curvatures` ascend, as the eigenvalues of a Hessian do, and may be negative. The method is
    Newton's on the secular equation (Moré and Sorensen), from a shift that is too small.
    """
    needed = np.abs(slopes) / radius
    least = _FLATTEST * (np.abs(curvatures).max() + needed.max()) or 1.0
    shifted = curvatures + max(0.0, least - curvatures[0], (needed - curvatures).max())
    u: Array = -slopes / np.maximum(shifted, least)
    if curvatures[0] < -least and u @ u < radius**2:  # No slope leads down the negative curvature.
        u[0] = math.copysign(math.sqrt(radius**2 - u[1:] @ u[1:]), u[0])
    for _ in range(_MOST_SHIFTS):
        length = math.sqrt(u @ u)
        if not length > (1 + _ACCURACY) * radius:
            break
        shifted = shifted + (length / radius - 1) * length**2 / (u @ (u / shifted))
        u = -slopes / shifted
    return u / max(math.sqrt(u @ u) / radius, 1.0)
