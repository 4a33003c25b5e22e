"""Pages of several kinds of run, and a reader who sees only what the browser shows."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from chromium import chromium, settle
from command_line import dfo, enter, write_study
from dfo_core import EvaluationFailed, Outputs, Status, read_journal
from dfo_core.engine import Method, Stop, evaluate, solve
from dfo_directsearch import log_ds, pareto_front

MARKUP = "</script><img src=x onerror=\"document.title='run'\">&lt;"


def design(x):
    """The cost falls by a third. A few points have a cost and a distortion that dwarf the rest."""
    if x[1] > 0.9:
        raise EvaluationFailed(f"no mesh {MARKUP}")
    wild = 350 * (x[0] > 0.97)
    return Outputs(3.2 - x[0] - 0.1 * x[1] + wild, ineq=[2 * x[0] * x[1] + wild - 1])


def scattered(journal, count):
    """A run of random points, so that no test depends on a solver's path."""

    def wander(problem):
        while problem.remaining():
            yield from evaluate(problem.rng.uniform(problem.lower, problem.upper))
        return Stop(Status.MAXFEV)

    keywords = {"bounds": [(0, 1)] * 2, "maxfev": count, "journal": journal}
    solve(Method("wander", wander, 0.0), design, [0.01, 0.01], (), keywords)


def hills(journal):
    limit = NonlinearConstraint(lambda x: 25 + x[0] + 2 * x[1], 20, 30)
    keywords = {"bounds": [(-5, 5)] * 2, "constraints": limit, "global_search": True}

    def fun(x):
        return np.sin(3 * x[0]) + np.cos(2 * x[1]) + 0.05 * x @ x

    log_ds(fun, [1, 1], maxfev=250, journal=journal, **keywords)


def line(journal):
    """A fit whose list is `a + t * b` for t = 1, 2, 3."""
    formula = 'level = { formula = "[a + b, a + 2 * b, a + 3 * b]", measured = [0.1, -1.1, -1.9] }'
    changes = ', goal = "minimize"', "", ", upper = 0", "", "[outputs]", f"[outputs]\n{formula}"
    study('"compass"', '"log_ds"', "maxfev = 12", "maxfev = 40", *changes)(journal)


def study(*replacements):
    return lambda journal: dfo("run", write_study(*replacements), "--journal", journal)


RUNS = {
    "design": lambda journal: scattered(journal, 60),
    "long": lambda journal: scattered(journal, 3000),
    "hills": hills,
    "bowl": study(),
    "line": line,
    "impossible": study("upper = 0", "lower = 500"),
    "fit": study('goal = "minimize"', "measured = 2", "upper = 0", "measured = 1"),
    "front": lambda journal: pareto_front(
        lambda x: [x @ x, (x - 1) @ (x - 1)],
        [0, 2],
        bounds=[(-1, 2)] * 2,
        maxfev=30,
        journal=journal,
    ),
    "options": study(
        *('"compass"', '"log_ds"', "maxfev = 12", "maxfev = 40"),
        *("[program]", "core = { choices = ['<i>air</i>', 'soft iron', 'iron'] }\n[program]"),
        *('"deck.txt"]', '"deck.txt", "c={{core}}"]'),
    ),
    "extreme": lambda journal: log_ds(
        lambda x: Outputs(1e300 * x[0] ** 2, ineq=[1e-300 * x[0], 0.0]),
        [1],
        maxfev=5,
        journal=journal,
    ),
    "wide": lambda journal: log_ds(np.sum, np.ones(110), maxfev=3, journal=journal),
    "single": lambda journal: log_ds(lambda x: 0.0, [0], maxfev=1, journal=journal),
    "broken": lambda journal: log_ds(
        lambda x: np.nan, [0], maxfev=3, failed_start="search", journal=journal
    ),
}


class Reader:
    def __init__(self, page, history):
        self.page, self.history = page, history
        self.table = page.get_by_role("region", name="Table of evaluations")
        self.panel = page.get_by_role("complementary", name="Selected point")
        self.filter = page.get_by_role("searchbox")

    def chart(self, name, k=0):
        chart = self.page.get_by_role("application", name=name, exact=True).nth(k)
        chart.evaluate("(chart) => chart.scrollIntoView({block: 'center'})")
        settle(self.page)
        return chart

    def pixel(self, chart, x, y):
        """Where a reader would look for a point, going by the numbers on linear axes."""
        found = []
        for kind, value, k in ((".x:not(.title)", x, 0), (".y", y, 1)):
            marks = chart.locator(f"text{kind}").evaluate_all(
                """(all) => all.map((text) => {
                    const { x, y, width, height } = text.getBoundingClientRect();
                    return [Number(text.textContent), x + width / 2, y + height / 2];
                })"""
            )
            values, *pixels = np.transpose(marks)
            found.append(float(np.polyval(np.polyfit(values, pixels[k], 1), value)))
        return found

    def numbers(self):
        """Those of the table's rows that exist, from the top."""
        return [int(text) for text in self.table.locator("tbody th").all_inner_texts()]

    def count(self):
        status = self.page.get_by_role("search").get_by_role("status").inner_text()
        return int(status.split()[0].replace(",", ""))


@pytest.fixture(scope="session")
def browser():
    with chromium() as one:
        yield one


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    @cache
    def write(name):
        folder = tmp_path_factory.mktemp(name)
        with pytest.MonkeyPatch.context() as patch:
            enter(folder, patch)
            RUNS[name](folder / "run.jsonl")
            assert dfo("report", folder / "run.jsonl", "--html", folder / "run.html").status == 0
        return folder

    return write


@pytest.fixture
def opened(browser, written):
    """Opens a page. The test fails if it requests anything, or if the browser complains."""
    pages, faults = [], []

    def open_page(name, width=1280, **settings):
        size = {"viewport": {"width": width, "height": 800}, "has_touch": width < 600}
        page, address = browser.new_page(**size, **settings), (written(name) / "run.html").as_uri()
        page.set_default_timeout(20_000)
        page.on("request", lambda request: request.url == address or faults.append(request.url))
        page.on("pageerror", faults.append)
        page.on("console", lambda message: faults.append(message.text))
        page.goto(address)
        pages.append(page)
        return Reader(page, read_journal(written(name) / "run.jsonl"))

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def pytest_generate_tests(metafunc):
    if "any_run" in metafunc.fixturenames:
        metafunc.parametrize(
            "any_run", [name for name in RUNS if name not in ("long", "wide", "bowl", "line")]
        )
