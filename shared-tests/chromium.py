"""Starts a headless Chromium, for the tests, the benchmark and the picture of the report."""

import os
import shutil
from contextlib import contextmanager

NAMES = ("chromium", "chromium-browser", "google-chrome")


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright  # noqa: PLC0415

    found = filter(None, [os.environ.get("DFO_BROWSER"), *map(shutil.which, NAMES)])
    if (path := next(found, None)) is None:
        raise RuntimeError("Chromium is not on the PATH. Install it, or give it as DFO_BROWSER.")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path) as one:
        yield one


def settle(page):
    """Wait until what has come into sight is drawn and painted."""
    for _ in range(3):
        page.evaluate("new Promise(requestAnimationFrame)")
