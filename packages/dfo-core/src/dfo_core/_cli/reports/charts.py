"""A quantity over a run's evaluations or a fit's data, drawn as SVG. The page gives the colours."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import NamedTuple

import numpy as np

from dfo_core._numerics.arrays import Array, Mask

LEFT, RIGHT, TOP, BOTTOM = 62, 14, 10, 34
# The axis covers all values, unless some are this many times further out than the usual spread.
_OUTLIER = 4.0
# Values of one sign that span this ratio get a logarithmic axis, where that is allowed.
_LOG_RATIO = 1e3
_CROWDED = 400
_HUGE = 1e250


class Marks(NamedTuple):
    """Which evaluations are feasible and which failed, and the number of the best from 0."""

    feasible: Mask
    failed: Mask
    best: int | None


@dataclass(frozen=True)
class Chart:
    """`levels` are drawn as lines, and what lies outside `lower` and `upper` is shaded.

    `trace` is a line of steps, and `curve` a smooth one, beside which no value is an outlier.
    `is_log` is `None` if the values are to decide.
    """

    title: str
    values: Array
    lower: float = -math.inf
    upper: float = math.inf
    levels: Sequence[float] = field(default_factory=tuple)
    trace: Array | None = None
    is_log: bool | None = False
    size: tuple[int, int] = (360, 170)
    curve: Array | None = None


class Axis:
    """Maps values to heights, and puts those beyond its range on its edges."""

    def __init__(self, chart: Chart, best: int | None) -> None:
        self._top, self._bottom = TOP, chart.size[1] - BOTTOM
        values = chart.values[np.isfinite(chart.values)]
        lines = [chart.lower, chart.upper, *chart.levels]
        lines += [] if best is None else [chart.values[best]]
        lines += [] if chart.trace is None else chart.trace[np.isfinite(chart.trace)][:1].tolist()
        lines += [] if chart.curve is None else [*chart.curve, *values]
        shown = np.array([line for line in lines if math.isfinite(line)])
        everything = np.append(values, shown)
        is_positive = (
            everything.size > 0 and 1 / _HUGE < everything.min() <= everything.max() < _HUGE
        )
        is_wide = is_positive and everything.max() / _LOG_RATIO > everything.min()
        self._is_log = is_wide if chart.is_log is None else chart.is_log and is_positive
        values, shown = self._mapped(values), self._mapped(shown)
        if values.size:
            # The first points count as much as all others, since those crowd around the optimum.
            usual = [np.quantile(part, (0.1, 0.9)) for part in (values, values[:30])]
            low, high = np.append(usual, shown).min(), np.append(usual, shown).max()
            reach = _OUTLIER * (high - low) or math.inf
            shown = np.append(shown, values[(values >= low - reach) & (values <= high + reach)])
        low, high = (float(shown.min()), float(shown.max())) if shown.size else (0.0, 1.0)
        margin = (
            max(0.06 * (high - low), 1e-9 * abs(high), 1 / _HUGE) if high > low else 0.1 * abs(high)
        )
        margin = margin if margin > 1 / _HUGE else 1.0
        self._low, self._high = low - margin, high + margin

    def heights(self, values: Array) -> Array:
        share = (np.clip(self._mapped(values), self._low, self._high) - self._low) / (
            self._high - self._low
        )
        return np.asarray(self._bottom + share * (self._top - self._bottom))

    def height(self, value: float) -> float:
        return float(self.heights(np.array([value]))[0])

    def is_beyond(self, values: Array) -> Mask:
        mapped = self._mapped(values)
        return (mapped < self._low) | (mapped > self._high)

    def ticks(self) -> list[tuple[float, str]]:
        if not self._is_log:
            ticks = _round_numbers(self._low, self._high)
        elif self._high - self._low < 1:
            ticks = _round_numbers(10**self._low, 10**self._high)
        else:
            powers = range(math.floor(self._low), math.ceil(self._high) + 1)
            factors = (1, 3) if self._high - self._low < 2.5 else (1,)
            ticks = [f * 10.0**p for p in powers[:: 1 + len(powers) // 7] for f in factors]
            ticks = [tick for tick in ticks if self._low <= math.log10(tick) <= self._high]
        labels = ([f"{tick:.{digits}g}" for tick in ticks] for digits in range(5, 18))
        distinct = next((row for row in labels if len(set(row)) == len(row)), [""] * len(ticks))
        return list(zip(ticks, distinct, strict=True))

    def _mapped(self, values: Array) -> Array:
        return np.log10(values) if self._is_log else np.clip(values, -_HUGE, _HUGE)


def draw(chart: Chart, marks: Marks) -> str:
    (width, height), count = chart.size, chart.values.size
    axis, right, bottom = Axis(chart, marks.best), width - RIGHT, height - BOTTOM
    pitch = (right - LEFT - 12) / max(count - 1, 1)
    places = LEFT + 6 + pitch * np.arange(count)
    parts = list(background(chart, axis))
    for tick in _round_numbers(0, count, least=1):
        if tick >= 1:
            x = places[int(tick) - 1]
            parts.append(f'<text x="{x:.0f}" y="{bottom + 26}" class="x">{tick:,.0f}</text>')
    heights, is_known = axis.heights(chart.values), np.isfinite(chart.values)
    is_beyond, size = axis.is_beyond(chart.values), "small" if count > _CROWDED else "large"
    layers = {
        "infeasible": ~marks.feasible & ~marks.failed,
        "feasible": marks.feasible,
        "failed": marks.failed,
    }
    for name, which in layers.items():
        inside, outside = which & is_known & ~is_beyond, which & is_known & is_beyond
        parts.append(marks_at(f"dots {size} {name}", places[inside], heights[inside], "h0"))
        parts.append(marks_at(f"beyond {name}", places[outside], heights[outside] - 3, "v6"))
    lost = places[marks.failed & ~is_known]
    parts.append(marks_at("beyond failed", lost, np.full(lost.size, bottom + 4), "v7"))
    for limit in (chart.lower, chart.upper, *chart.levels):
        if math.isfinite(limit):
            parts.append(f'<path class="limit" d="M{LEFT} {axis.height(limit):.1f}H{right}"/>')
    if chart.trace is not None:
        parts.append(_steps(places, axis.heights(chart.trace)))
    if chart.curve is not None:
        corners = zip(places, axis.heights(chart.curve), strict=True)
        path = "L".join(dict.fromkeys(f"{x:.0f} {y:.1f}" for x, y in corners))
        parts.append(f'<path class="trace" d="M{path}"/>')
    if marks.best is not None and is_known[marks.best]:
        x, y = places[marks.best], heights[marks.best]
        parts.append(f'<circle class="best" cx="{x:.1f}" cy="{y:.1f}" r="5.5"/>')
    label = escape(f"{chart.title} over the {'evaluations' if chart.curve is None else 'data'}")
    opening = f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{label}">'
    return "".join([opening, *parts, "</svg>"])


def background(chart: Chart, axis: Axis) -> Iterator[str]:
    right, bottom = chart.size[0] - RIGHT, chart.size[1] - BOTTOM
    for limit, edge in ((chart.lower, bottom), (chart.upper, TOP)):
        if math.isfinite(limit):
            outline = f"M{LEFT} {edge}H{right}V{axis.height(limit):.1f}H{LEFT}z"
            yield f'<path class="outside" d="{outline}"/>'
    for tick, label in axis.ticks():
        y = axis.height(tick)
        yield f'<path class="grid" d="M{LEFT} {y:.1f}H{right}"/>'
        fit = f' textLength="{LEFT - 8}" lengthAdjust="spacingAndGlyphs"' * (len(label) > 8)
        yield f'<text x="{LEFT - 6}" y="{y + 4:.1f}" class="y"{fit}>{label}</text>'
    yield f'<path class="frame" d="M{LEFT} {TOP}V{bottom}H{right}"/>'


def marks_at(kind: str, x: Array, y: Array, stroke: str) -> str:
    """One for each pixel, so that a page grows little with the number of evaluations."""
    pixels = np.unique(np.rint(x).astype(int) * 4096 + np.rint(y).astype(int))
    path = "".join(f"M{pixel // 4096} {pixel % 4096}{stroke}" for pixel in pixels.tolist())
    return f'<path class="{kind}" d="{path}"/>' * bool(path)


def _steps(x: Array, y: Array) -> str:
    end, x, y = x[-1:], x[np.isfinite(y)], np.round(y[np.isfinite(y)], 1)
    if not x.size:
        return ""
    corners = "".join(f"H{x[i]:.1f}V{y[i]}" for i in 1 + np.flatnonzero(np.diff(y)))
    return f'<path class="trace" d="M{x[0]:.1f} {y[0]}{corners}H{end[0]:.1f}"/>'


def _round_numbers(low: float, high: float, least: float = 0.0) -> list[float]:
    """About five from `low` to `high`, which are at least `least` apart."""
    if not high > low:
        return []
    unit = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = max(next(unit * f for f in (1, 2, 5, 10) if (high - low) / (unit * f) <= 5.5), least)
    return [i * step for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
