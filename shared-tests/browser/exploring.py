"""The charts, the table and the filter, with a mouse, a finger and the keyboard."""

import numpy as np
import pytest
from playwright.sync_api import expect

from chromium import settle


def feasible(history):
    return (history.maxcv == 0) & ~history.failed


def lonely(reader, chart):
    """The feasible evaluation that is furthest from the others in the chart of the progress."""
    history = reader.history
    (x0, y0), (x1, y1) = reader.pixel(chart, 0, 0), reader.pixel(chart, 1, 1)
    places = np.column_stack(
        [x0 + (x1 - x0) * np.arange(1, len(history) + 1), y0 + (y1 - y0) * history.fun]
    )
    gaps = np.sort(np.linalg.norm(places[:, None] - places, axis=2))[:, 1]
    index = int(np.nanargmax(np.where(feasible(history), gaps, 0)))
    return index, places[index].tolist()


def test_a_point_under_the_pointer_tells_its_number_variables_and_outputs(opened):
    reader = opened("design")
    index, place = lonely(reader, reader.chart("fun against evaluation"))
    reader.page.mouse.move(*place)
    tip, entry = reader.page.get_by_role("tooltip"), reader.history[index]
    expect(tip).to_contain_text(f"Evaluation {index + 1} feasible")
    shown = [float(text) for text in tip.locator("dd").all_inner_texts()]
    assert shown == pytest.approx([entry.fun, *entry.ineq, 0, *entry.x], rel=1e-9)
    reader.page.mouse.move(0, 0)
    expect(tip).to_be_hidden()


@pytest.mark.parametrize("width", [1280, 390])
def test_a_click_or_a_tap_selects_a_point_everywhere_and_leads_to_its_row(opened, width):
    reader = opened("design", width)
    page, history = reader.page, reader.history
    index, place = lonely(reader, reader.chart("fun against evaluation"))
    (page.touchscreen.tap if width < 600 else page.mouse.click)(*place)
    expect(reader.panel).to_contain_text(f"Evaluation {index + 1} ")
    other = reader.chart("x_1 against evaluation")
    ring = other.locator(".selected").bounding_box()
    middle = [ring["x"] + ring["width"] / 2, ring["y"] + ring["height"] / 2]
    assert middle == pytest.approx(reader.pixel(other, index + 1, history.x[index, 1]), abs=3)
    reader.filter.fill("failed")
    page.get_by_role("button", name="Show its row").click()
    row = reader.table.locator("[aria-current] th")
    expect(row).to_have_text(str(index + 1))
    row.click(trial=True)  # Nothing covers it.
    expect(row).to_be_in_viewport()


def test_the_dots_are_where_the_axes_say_in_the_colours_of_the_legend(opened):
    reader = opened("design")
    chart = reader.chart("fun against evaluation")
    _, place = lonely(reader, chart)
    painted = chart.locator("canvas").evaluate(
        """(canvas, [x, y]) => {
            const { left, top } = canvas.getBoundingClientRect();
            const [r, g, b] = canvas.getContext("2d").getImageData(x - left, y - top, 1, 1).data;
            return `rgb(${r}, ${g}, ${b})`;
        }""",
        place,
    )
    expect(reader.page.locator(".legend .feasible b")).to_have_css("color", painted)


def test_the_best_feasible_rows_of_thousands_come_first_after_two_choices(opened):
    reader = opened("long")
    history, is_feasible = reader.history, feasible(reader.history)
    reader.page.get_by_role("combobox", name="Show").select_option("feasible")
    reader.table.get_by_role("button", name="fun").click()
    order = (
        1 + np.argsort(np.where(is_feasible, history.fun, np.inf), stable=True)[: is_feasible.sum()]
    )
    assert (reader.count(), reader.numbers()[:20]) == (order.size, order[:20].tolist())
    reader.table.evaluate("(table) => table.scrollTo(0, 1e9)")
    expect(reader.table.locator("tbody th").last).to_have_text(str(order[-1]))
    assert len(reader.numbers()) < 60
    reader.table.get_by_role("button", name="fun").click()
    assert reader.numbers()[:20] == order[::-1][:20].tolist()


def test_the_filter_takes_conditions_words_and_numbers(opened):
    reader = opened("long")
    history = reader.history
    for text, expected in {
        "fun<2.5, x_1 >= 0.3 feasible": feasible(history)
        & (history.fun < 2.5)
        & (history.x[:, 1] >= 0.3),
        "MESH": history.failed,
        "2999": np.arange(3000) == 2998,
        "x_0 = 0.50": np.abs(history.x[:, 0] - 0.5) <= 0.005,
        "": np.ones(3000, bool),
    }.items():
        reader.filter.fill(text)
        first = (np.flatnonzero(expected)[:5] + 1).tolist()
        assert (reader.count(), reader.numbers()[:5]) == (expected.sum(), first), text
    for text, remark in {"fun < low": "needs a number", "cost < 3": "name of a column"}.items():
        reader.filter.fill(text)
        expect(reader.page.get_by_role("search")).to_contain_text(remark)


def test_a_box_in_a_chart_of_any_two_columns_filters_the_table_and_zooms(opened):
    reader = opened("design")
    page, x = reader.page, reader.history.x
    page.get_by_role("combobox", name="Plot").select_option("x_1")
    chart = reader.chart("x_1 against x_0")
    page.mouse.move(*reader.pixel(chart, 0.2, 0.1))
    page.mouse.down()
    page.mouse.move(*reader.pixel(chart, 0.6, 0.7), steps=3)
    page.mouse.up()
    margin = np.minimum(x - [0.2, 0.1], [0.6, 0.7] - x).min(axis=1)
    inside, near = (set(np.flatnonzero(margin > least) + 1) for least in (0.01, -0.01))
    assert set() < inside <= set(reader.numbers()) <= near
    assert all(0.15 < float(t) < 0.65 for t in chart.locator(".x:not(.title)").all_text_contents())
    page.get_by_role("button", name="Clear").click()
    assert reader.count() == 60


def test_a_few_wild_values_hide_neither_the_limit_nor_the_progress(opened):
    reader = opened("long")
    costs = reader.history.fun[feasible(reader.history)]
    for name, ends in {"fun": (costs.min(), costs[0]), "ineq_0": (-1, 0)}.items():
        chart = reader.chart(f"{name} against evaluation")
        low, high = (reader.pixel(chart, 1, end)[1] for end in ends)
        assert low - high > chart.bounding_box()["height"] / 4
    reader.page.get_by_label("Axes cover all points").check()
    assert max(map(float, chart.locator(".y").all_text_contents())) >= 300


@pytest.mark.parametrize("width", [1280, 390])
def test_the_names_and_the_feasibility_stay_in_view_while_the_table_scrolls(opened, width):
    reader = opened("long", width)
    reader.table.evaluate("(table) => { table.scrollIntoView(); table.scrollTo(9999, 28 * 1500) }")
    settle(reader.page)
    expect(reader.table.get_by_role("columnheader", name="failure")).to_be_in_viewport()
    shades = {}
    for number in range(1502, 1513):
        state = reader.table.locator(f"tr:has(th:text-is('{number}')) .state")
        expect(state).to_be_in_viewport(ratio=0.9)
        entry = reader.history[number - 1]
        kind = "failed" if entry.failure else "infeasible" if entry.maxcv else "feasible"
        expect(state).to_have_text(kind)
        shades[kind] = state.evaluate("(cell) => getComputedStyle(cell).backgroundColor")
    assert len(set(shades.values())) == len(shades) > 1


def test_the_keyboard_alone_goes_from_a_chart_to_a_row(opened):
    reader = opened("design")
    keys, history = reader.page.keyboard, reader.history
    focused = reader.page.locator(":focus")
    for _ in range(10):
        keys.press("Tab")
        expect(focused).to_have_css("outline-style", "solid")
        if focused.get_attribute("aria-label") == "fun against evaluation":
            break
    best = 1 + np.argmin(np.where(feasible(history), history.fun, np.inf))
    for key, number in (("ArrowRight", best), ("Home", 1), ("ArrowRight", 2)):
        keys.press(key)
        expect(reader.panel).to_contain_text(f"Evaluation {number} ")
    keys.press("Enter")
    expect(reader.table).to_be_focused()
    for key, number in (("ArrowDown", 3), ("End", 60), ("ArrowUp", 59)):
        keys.press(key)
        expect(reader.table.locator("[aria-current] th")).to_have_text(str(number))
        expect(reader.table.locator("[aria-current] th")).to_be_in_viewport(ratio=0.9)
    keys.press("Escape")
    expect(reader.panel).to_be_hidden()
    keys.press("Tab")
    keys.press("Enter")  # The first header turns the order round.
    assert reader.numbers()[0] == 60


def test_a_tap_does_not_press_the_panel_that_it_opens(opened):
    reader = opened("long", 390)
    chart = reader.chart("x_1 against evaluation")
    for x in range(60, 300, 40):
        chart.evaluate("(chart) => scrollBy(0, chart.getBoundingClientRect().bottom - 830)")
        before = reader.page.evaluate("scrollY")
        reader.page.touchscreen.tap(x, 765)
        settle(reader.page)
        expect(reader.panel).to_be_visible()
        assert reader.page.evaluate("scrollY") == before
        reader.page.keyboard.press("Escape")


def test_a_box_that_reaches_an_edge_takes_the_values_beyond_it(opened):
    reader = opened("long")
    chart, mouse = reader.chart("fun against evaluation"), reader.page.mouse
    box = chart.bounding_box()
    mouse.move(box["x"] + 5, box["y"] + 14)
    mouse.down()
    mouse.move(box["x"] + box["width"] + 5, box["y"] - 20, steps=2)
    mouse.up()
    assert reader.count() == (reader.history.fun > 300).sum() > 0


def test_the_columns_keep_their_width_when_there_are_many(opened):
    table = opened("wide").table
    assert table.get_by_role("columnheader", name="x_109").bounding_box()["width"] > 90
