"""How soon the report's page responds in Chromium, beside the page of a short run."""

import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks import journals
from benchmarks.tables import print_table
from chromium import chromium, settle
from command_line import dfo

# Each is done in the page, and timed until the next frame but one.
ACTIONS = {
    "Hover": "point('pointermove')",
    "Select": "point('click')",
    "Sort": "document.querySelectorAll('thead button')[k + 2].click()",
    "Filter": "field.value = `fun < ${9 + k}`; field.dispatchEvent(new Event('input'))",
    "Scroll": "document.querySelector('.evaluations').scrollTop = 3000 * (k + 1)",
}
TIMED = """async (k) => {
    const frame = () => new Promise(requestAnimationFrame);
    const plot = document.querySelector(".tall .plot"), field = document.querySelector("input");
    const { x, y } = plot.getBoundingClientRect();
    const point = (kind) =>
        plot.dispatchEvent(new PointerEvent(kind, { clientX: x + 500 + k, clientY: y + 200 }));
    await frame();
    const start = performance.now();
    ACTION;
    await frame();
    await frame();
    return performance.now() - start;
}"""


def configure(parser):
    parser.add_argument("--records", nargs="+", type=int, default=[1000, 100_000])


def row(browser, count, folder):
    journal, path = folder / f"{count}.jsonl", folder / f"{count}.html"
    journals.run(journal, count)
    dfo("report", journal, "--html", path)
    page, started = browser.new_page(viewport={"width": 1280, "height": 900}), perf_counter()
    page.goto(path.as_uri())
    settle(page)
    opening = perf_counter() - started
    page.locator(".tall .plot").evaluate("(plot) => plot.scrollIntoView({block: 'center'})")
    settle(page)
    scripts = [TIMED.replace("ACTION", action) for action in ACTIONS.values()]
    times = [np.median([page.evaluate(script, k) for k in range(5)]) for script in scripts]
    size = f"{path.stat().st_size / 1e6:.1f}"
    return [f"{count:,}", size, *(f"{ms:.0f}" for ms in (1e3 * opening, *times))]


def main(arguments):
    with chromium() as browser, tempfile.TemporaryDirectory() as folder:
        rows = (row(browser, count, Path(folder)) for count in arguments.records)
        print_table(["Evaluations", "MB", "Open, ms", *ACTIONS], rows)
