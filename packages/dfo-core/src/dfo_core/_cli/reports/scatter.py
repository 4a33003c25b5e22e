"""One quantity against another, drawn as SVG. The page gives the colours."""

from collections.abc import Mapping
from html import escape

import numpy as np

from dfo_core._cli.reports.charts import BOTTOM, LEFT, RIGHT, TOP, Axis, Chart, background, marks_at
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._results.front_plot import around

_WIDTH, _HEIGHT = 360, 250


def scatter(title: str, xs: Array, ys: Array, layers: Mapping[str, Mask], focus: Mask) -> str:
    """`layers` has the points of each class of marks. Those far from the `focus` are left out."""
    is_shown = np.isfinite(xs) & np.isfinite(ys)
    for values in (xs, ys):
        low, high = around(values[focus], values)
        is_shown &= (values >= low) & (values <= high)
    charts = [Chart(title, v[is_shown], size=(_WIDTH, _HEIGHT), curve=v[focus]) for v in (xs, ys)]
    across, upward = (Axis(chart, None) for chart in charts)
    bottom = _HEIGHT - BOTTOM

    def places(values: Array) -> Array:
        return LEFT + (bottom - across.heights(values)) * (_WIDTH - LEFT - RIGHT) / (bottom - TOP)

    parts = [*background(charts[1], upward)]
    for tick, label in across.ticks():
        x = places(np.array([tick]))[0]
        parts.append(f'<text x="{x:.0f}" y="{bottom + 18}" class="x">{label}</text>')
    for kind, which in layers.items():
        chosen = which & is_shown
        parts.append(marks_at(f"dots {kind}", places(xs[chosen]), upward.heights(ys[chosen]), "h0"))
    opening = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">'
    return "".join([opening, *parts, "</svg>"])
