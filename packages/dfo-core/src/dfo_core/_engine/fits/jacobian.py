"""The Jacobian of the residuals, from points that differ from a centre in one variable."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from dfo_core._engine.protocol import Point, Request, Steps, relay
from dfo_core._numerics.arrays import Array

T = TypeVar("T")


def with_residual_slopes(centre: Point, differences: Steps[T]) -> Steps[tuple[T, Array | None]]:
    """Run `differences` around `centre`, and add the Jacobian that their points give, if any."""
    if centre.residuals is None:
        return (yield from differences), None
    points: list[Point] = []

    def collect(message: Any) -> Steps[Any]:
        answer = yield message
        points.extend(answer if isinstance(message, Request) else ())
        return answer

    found = yield from relay(differences, collect)
    slopes = slopes_along_axes(centre, points)
    return found, None if np.isnan(slopes).any() else slopes


def slopes_along_axes(centre: Point, points: Iterable[Point]) -> Array:
    """The residuals' Jacobian: to second order where a variable has two points, NaN for none."""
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
