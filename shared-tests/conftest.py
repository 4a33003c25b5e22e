"""Runs each test for the solvers that support it, and lets no test be skipped."""

import pytest

from solvers import FRONTS, ROWS, Row, packages

# It has an environment of its own, which names the folder.
collect_ignore = ["browser"]


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*features): for solvers that support all of them")
    config.addinivalue_line("markers", "lacks(*features): for solvers that support none of them")


def pytest_generate_tests(metafunc):
    if "solver" in metafunc.fixturenames:
        needs, lacks = (
            {feature for mark in metafunc.definition.iter_markers(name) for feature in mark.args}
            for name in ("needs", "lacks")
        )
        rows = [row for row in ROWS if needs <= row.supports and not lacks & row.supports]
        metafunc.parametrize("solver", rows, ids=[row.label for row in rows])
    if "front_row" in metafunc.fixturenames:
        metafunc.parametrize("front_row", FRONTS, ids=[row.label for row in FRONTS], scope="module")


@pytest.fixture(scope="module")
def front(front_row):
    return front_row.function


def pytest_collection_modifyitems(config, items):
    chosen = packages()

    def row_of(item):
        params = item.callspec.params if hasattr(item, "callspec") else {}
        return params.get("solver") or params.get("front_row")

    def is_ours(item):
        row = row_of(item)
        return not isinstance(row, Row) or row.package in chosen

    config.hook.pytest_deselected(items=[item for item in items if not is_ours(item)])
    items[:] = filter(is_ours, items)
    for item in items:
        if "safe" in getattr(row_of(item), "supports", ()):
            item.add_marker(pytest.mark.filterwarnings("ignore:the samples contradict.*objective"))


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nA skipped test fails the run.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
