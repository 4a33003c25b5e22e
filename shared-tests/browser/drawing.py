"""That each chart, limit and value is drawn, and where."""

import json
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from chromium import settle
from dfo_core._cli.reports import page as report
from dfo_core._cli.reports.axis_range import range_around, whole_range
from dfo_core._cli.reports.page_data import _FEASIBLE, _column, _packed

# Whether the canvas is painted at each of some places on the screen.
PAINTED = """(canvas, places) => {
    const { left, top } = canvas.getBoundingClientRect();
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const cell = (x, y) => Math.round(y - top) * canvas.width + Math.round(x - left);
    return places.map(([x, y]) => data[4 * cell(x, y) + 3] > 0);
}"""
DRAW = """(text) => {
    const run = new Rows(JSON.parse(text));
    const chart = new Chart(new View(run), run, { x: 0, y: 1, steps: [0] });
    document.body.replaceChildren(chart.element);
    chart.plot.style = "width: 360px; height: 170px";
    chart.draw();
    return [chart.plot.innerHTML, [...chart.xs], [...chart.ys]];
}"""


def middle(mark):
    box = mark.bounding_box()
    return [box["x"] + box["width"] / 2, box["y"] + box["height"] / 2]


def test_the_page_has_a_chart_for_each_name_each_limit_and_every_row(opened):
    reader = opened("bowl")
    limits = {"cost": 0, "sum": 1, "product": 0, "a": 2, "b": 2}
    for name, count in limits.items():
        assert reader.chart(f"{name} against evaluation").locator(".limit").count() == count
    assert reader.page.get_by_role("application").count() == len(limits) + 1  # Any against any.
    assert reader.numbers() == [*range(1, 13)]


def test_values_limits_and_the_best_point_are_on_one_scale(opened):
    reader = opened("bowl")
    chart, history = reader.chart("a against evaluation"), reader.history
    heights = [middle(line)[1] for line in chart.locator(".limit").all()]
    assert heights == pytest.approx([reader.pixel(chart, 1, a)[1] for a in (-4, 4)], abs=1.5)
    best = np.nanargmin(np.where(history.maxcv <= 0, history.fun, np.nan))
    expected = reader.pixel(chart, best + 1, history.x[best, 0])
    assert middle(chart.locator(".best")) == pytest.approx(expected, abs=1.5)


def test_a_fit_draws_the_data_the_model_and_the_residuals(opened):
    reader, times, levels = opened("line"), [1, 2, 3], [0.1, -1.1, -1.9]
    fitted = np.polyval(np.polyfit(times, levels, 1), times)
    for name, values in {"Residuals": fitted - levels, "level": levels}.items():
        chart = reader.chart(f"{name} against reading")
        places = [reader.pixel(chart, *pair) for pair in zip(times, values, strict=True)]
        beside = [[x, y + 8] for x, y in places]
        painted = chart.locator("canvas").evaluate(PAINTED, places + beside)
        assert painted == [True] * 3 + [False] * 3
        assert chart.locator(".limit").count() == (name == "Residuals")  # Their zero.
    corners = re.findall(r"[\d.]+ ([\d.]+)", chart.locator(".trace").get_attribute("d"))
    heights = chart.bounding_box()["y"] + np.array(corners, float)
    assert heights == pytest.approx([reader.pixel(chart, 1, one)[1] for one in fitted], abs=1.5)


@pytest.fixture(scope="module")
def blank(browser):
    with browser.new_page() as page:
        names = [name for name in report._SCRIPTS if name != "page"]
        page.add_script_tag(content="".join(report._asset(f"{name}.js") for name in names))
        settle(page)
        yield page


@settings(
    derandomize=True, deadline=None, max_examples=200, suppress_health_check=list(HealthCheck)
)
@given(st.lists(st.floats(), min_size=1, max_size=6), st.floats(allow_nan=False), st.booleans())
def test_any_values_are_drawn_inside_the_chart(blank, values, upper, is_log):
    values, numbers = np.array(values), np.arange(1.0, len(values) + 1)
    axis = (
        whole_range(values, [upper], True)
        if is_log
        else range_around(values, values[:1], values, [upper])
    )
    columns = [_column("k", numbers, whole_range(numbers)), _column("t", values, axis, upper=upper)]
    run = {"columns": columns, "states": _packed(np.full(values.size, _FEASIBLE), "u1"), "best": 0}
    # A line of the best so far passes only through rows that have a value.
    script = DRAW.replace("[0]", "[]") if np.isnan(values[0]) else DRAW
    markup, xs, ys = blank.evaluate(script, json.dumps(run))
    paths = " ".join(re.findall(r' (?:d|cy|y)="([^"]*)', markup))
    assert not re.search("NaN|Infinity|-", paths)
    assert max(map(float, re.findall(r"[\d.]+", paths))) <= 360
    is_drawn = (np.array(xs) <= 360) & (np.array(ys) >= 0) & (np.array(ys) <= 170)
    assert is_drawn.tolist() == (~np.isnan(values)).tolist()
