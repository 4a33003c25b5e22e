"""The Jacobian of the residuals, from points that differ from a centre in one variable."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from dfo_core._engine.protocol import Point, Request, Steps
from dfo_core._numerics.arrays import Array

T = TypeVar("T")


def with_residual_slopes(centre: Point, differences: Steps[T]) -> Steps[tuple[T, Array | None]]:
    """Run `differences` around `centre`, and add the Jacobian that their points give, if any."""
    if centre.residuals is None:
        return (yield from differences), None
    points: list[Point] = []
    answer: Any = None
    while True:
        try:
            message = differences.send(answer)
        except StopIteration as end:
            slopes = slopes_along_axes(centre, points)
            return end.value, None if np.isnan(slopes).any() else slopes
        answer = yield message
        points += answer if isinstance(message, Request) else []


def slopes_along_axes(centre: Point, points: Iterable[Point]) -> Array:
    """To second order where a variable has two points, and NaN where it has none."""
    assert centre.residuals is not None
    slopes = np.full((centre.residuals.size, centre.x.size), np.nan)
    chords: dict[int, dict[float, Array]] = {}
    for point in points:
        moved = np.flatnonzero(point.x != centre.x)
        if moved.size == 1 and point.residuals is not None:
            step = float((point.x - centre.x)[moved[0]])
            chords.setdefault(int(moved[0]), {})[step] = (point.residuals - centre.residuals) / step
    for i, found in chords.items():
        near, far = [*found, 0.0][:2]
        slopes[:, i] = (
            (found[near] * far - found[far] * near) / (far - near) if far else found[near]
        )
    return slopes
