"""The derivatives that the user gives, in the algorithm's units."""

import math

from dfo_core._engine.protocol import Point
from dfo_core._evaluations.table import key_of
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array
from dfo_core._problem.derivatives import stack
from dfo_core._problem.oracle import Reading

# Gradients that came with their values are held for the start and this many recent points.
_PAIRED = 8


class GivenDerivatives:
    """`count` is the number of points at which the algorithm has asked for them."""

    def __init__(self, view: View) -> None:
        self._view, self.count = view, 0
        self._paired: dict[bytes, list[Array | None]] = {}
        self._linear_rows: Array | None = None
        self._jacobian: tuple[bytes, Array | None] = (b"", None)

    def hold(self, key: bytes, gradients: list[Array | None]) -> None:
        """Keep what `jac=True` has given with the values at a point."""
        self._paired[key] = gradients
        if len(self._paired) > 1 + _PAIRED:
            del self._paired[list(self._paired)[1]]

    def slopes(self, x: Array, reading: Reading) -> Array:
        """The gradients of the objective and of each constraint, from a reading at the user's x."""
        view, form, key = self._view, self._view.goals.form, key_of(x)
        reading.gradients, row = reading.gradients or self._paired.get(key), view.table.find(key)
        self.count += 1
        slopes, given = form.slopes(reading, x.size), (reading.gradients or [])[3:]
        if given and row is not None and (residuals := view.table.residuals.get(row)) is not None:
            jacobian = stack(given, [residuals.size], ["the Jacobian of the residuals"], x.size)
            slopes[0], self._jacobian = 2 * residuals @ jacobian, (key, jacobian)
        if self._linear_rows is None:
            self._linear_rows = form.linear_jacobian(x.size)
        slopes[1:][form.linear] = self._linear_rows
        return slopes[:, view.space.free] * self.rates(x) * view.scales.factors[:, None]

    def residual_slopes(self, point: Point) -> Array | None:
        """The residuals' Jacobian, if it came with the last derivatives, and those at `point`."""
        view, (key, given) = self._view, self._jacobian
        if given is None or key != key_of(x := view.space.to_user(point.x)):
            return None
        return given[:, view.space.free] * self.rates(x) * math.sqrt(view.scales.factors[0])

    def rates(self, x: Array) -> Array:
        """`SearchSpace.rates` at the user's `x`."""
        return self._view.space.rates(self._view.space.to_scaled(x))
