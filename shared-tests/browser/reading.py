"""What the page shows of each kind of run: at both widths, light and dark, and without scripts."""

import re
from urllib.request import urlopen

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe
from PIL import Image
from playwright.sync_api import expect

from chromium import settle

# The text, if it is cut off or lies beside the screen. Only the long table may scroll sideways.
CUT_OFF = """() => [...document.querySelectorAll("main *")]
    .filter((one) => !one.closest(".evaluations table, select") && !one.matches("path, circle"))
    .filter((one) => {
        const { left, right, width } = one.getBoundingClientRect();
        const frame = one.parentElement.closest(".card, main").getBoundingClientRect();
        return width && (left < frame.left - 1 || right > frame.right + 1 || right > innerWidth);
    })
    .map((one) => one.outerHTML.slice(0, 100))"""


def draw_all(page):
    page.set_viewport_size({"width": page.viewport_size["width"], "height": 7000})
    settle(page)


@pytest.mark.parametrize("width", [1280, 390])
def test_every_chart_is_drawn_and_nothing_is_off_the_screen(opened, any_run, width):
    page = opened(any_run, width).page
    draw_all(page)
    assert page.locator(".frame").count() == page.get_by_role("application").count() >= 3
    assert page.evaluate(CUT_OFF) == []
    assert not re.search("NaN|undefined|Infinity|null", page.locator("#explore").inner_html())


@pytest.mark.parametrize("scheme", ["light", "dark"])
@pytest.mark.parametrize(
    ("name", "width"), [("design", 1280), ("impossible", 390), ("front", 1280)]
)
def test_axe_finds_no_fault_of_contrast_or_access(opened, name, width, scheme):
    reader = opened(name, width, color_scheme=scheme)
    draw_all(reader.page)
    reader.table.locator("tbody th").nth(1).click()
    found = Axe().run(reader.page, options={"preload": False}).response
    assert [(one["id"], one["nodes"][0]["html"]) for one in found["violations"]] == []
    assert "color-contrast" in {one["id"] for one in found["passes"]}


def test_the_marks_follow_the_scheme_and_stand_out_in_both(opened):
    def luminance(colour):
        shares = np.array(colour) / 255
        linear = np.where(shares <= 0.04045, shares / 12.92, ((shares + 0.055) / 1.055) ** 2.4)
        return linear @ [0.2126, 0.7152, 0.0722] + 0.05

    reader = opened("design")
    chart = reader.chart("x_0 against evaluation")
    for scheme in ("dark", "light"):
        reader.page.emulate_media(color_scheme=scheme)
        settle(reader.page)
        address = chart.locator("canvas").evaluate("(canvas) => canvas.toDataURL()")
        pixels = np.array(Image.open(urlopen(address))).reshape(-1, 4)
        ground = chart.evaluate("(one) => getComputedStyle(one.parentElement).backgroundColor")
        ratios = luminance(pixels[pixels[:, 3] == 255, :3]) / luminance(
            [*map(int, re.findall(r"\d+", ground))]
        )
        assert np.maximum(ratios, 1 / ratios).min() >= 4.5
        assert (ratios > 1).all() == (scheme == "dark")


def test_a_run_with_no_feasible_point_warns_and_leads_with_the_violation(opened):
    page = opened("impossible", 390).page
    warning = page.get_by_text("Warning: no feasible point was found. The limit on sum is violated")
    expect(warning).to_be_in_viewport(ratio=1)
    expect(page.get_by_role("cell", name=">= 500")).to_be_in_viewport(ratio=1)
    draw_all(page)
    first = page.get_by_role("application").first
    expect(first).to_have_accessible_name("violation against evaluation")
    colour = page.locator(".legend .infeasible b").first.evaluate(
        "(b) => getComputedStyle(b).color"
    )
    for mark in (".best", ".trace"):
        expect(first.locator(mark)).to_have_css("stroke", colour)


def test_the_summary_of_a_python_run_reads_without_scripts(opened):
    page = opened("hills", java_script_enabled=False).page
    expect(page.get_by_role("row", name="x_0").first).to_contain_text("-55")
    expect(page.get_by_role("row", name="constraints[0]")).to_contain_text(">= 20, <= 30")
    expect(page.get_by_role("heading", name="Other local optima")).to_be_visible()
    expect(page.get_by_text("The best point has fun = ")).to_be_visible()


def test_a_number_in_the_summary_selects_its_point(opened):
    reader = opened("front")
    knee = reader.page.get_by_role("row", name="knee").first.get_by_role("button")
    knee.click()
    expect(reader.panel).to_contain_text(f"Evaluation {knee.inner_text()} front, knee")
    reader.page.get_by_role("combobox", name="Show").select_option("front")
    values = reader.history.fun
    front = [
        k + 1
        for k, v in enumerate(values)
        if not ((values <= v).all(1) & (values < v).any(1)).any()
    ]
    assert reader.numbers() == front
    expect(reader.chart("fun_1 against fun_0").locator(".selected")).to_be_visible()


def test_a_point_of_a_fit_tells_what_was_measured_and_fitted(opened):
    reader = opened("fit")
    reader.chart("Outputs against reading").press("End")
    expect(reader.panel).to_contain_text("sum")
    x = reader.history.x[np.nanargmin(reader.history.fun)]
    assert [*map(float, reader.panel.locator("dd").all_inner_texts())] == [1, x.sum()]


def test_error_texts_and_the_names_of_options_stay_text(opened):
    reader = opened("design")
    reader.filter.fill("failed")
    reader.table.locator("tbody th").first.click()
    for place in (reader.panel, reader.table, reader.page.locator(".reasons")):
        expect(place).to_contain_text("</script><img src=x onerror=")
    assert (reader.page.locator("img").count(), reader.page.title()) == (0, "run: dfo report")
    reader = opened("options")
    reader.filter.fill("core = <i>air</i>")
    assert reader.count() == (reader.history.x[:, 2] == 0).sum() > 0
    reader.filter.fill("core != soft iron and a > -9")
    assert reader.count() == (reader.history.x[:, 2] != 1).sum() < len(reader.history)
    reader.filter.fill("")
    expect(reader.chart("core against evaluation")).to_contain_text("<i>air</i>")
    assert reader.page.locator("i").count() == 0
