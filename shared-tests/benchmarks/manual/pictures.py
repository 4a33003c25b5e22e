"""Draws the manual's pictures: the profiles from saved results, the others by their examples."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.manual.measurements import load
from benchmarks.manual.tables import ROOT
from chromium import chromium, settle
from command_line import dfo

EXAMPLES, PICTURES = ROOT / "docs" / "examples", ROOT / "docs" / "img"
DRAWN_BY_EXAMPLES = [
    "fit_reactions",
    "noisy_controller",
    "service_level",
    "stock_beam",
    "trade_off",
]
PROFILES = {
    "constrained": ["constrained", "constrained_others", "constrained_nomad"],
    "bounds": ["bounds"],
}
# Of middle brightness, so that they stand out on white and on a dark page.
INK = "#808080"
COLOURS = ("#2b8be0", "#e06c00", "#1fa060", "#d6509b", "#9a73e0", "#a89000", "#12a0ad", "#e04848")


def curves(problems):
    """For each solver, the budgets over `n + 1` and the percentage solved from each on."""
    for saved in (load(name)[f"{problems} profile"] for name in PROFILES[problems]):
        for solver, budgets in saved["solved at"].items():
            if "paper" not in solver:
                limits = np.unique(np.clip([1, *budgets, 100], 1, 100))
                solved = np.searchsorted(budgets, limits, "right")
                yield solver, limits, 100 * solved / saved["runs"]


def draw_profile(problems):
    """A small, transparent SVG. The peers' lines are dashed."""
    from matplotlib import cycler, rc_context  # noqa: PLC0415
    from matplotlib.figure import Figure  # noqa: PLC0415

    from benchmarks.contenders import CONTENDERS  # noqa: PLC0415

    inked = ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color")
    style = {"svg.fonttype": "none", "svg.hashsalt": "dfo", "font.size": 11}
    with rc_context(style | dict.fromkeys(inked, INK)):
        figure = Figure(figsize=(7.5, 3.4), layout="constrained")
        axes = figure.subplots()
        axes.set_prop_cycle(cycler(color=COLOURS))
        for solver, limits, shares in curves(problems):
            line = "--" if CONTENDERS[solver].is_peer else "-"
            axes.step(limits, shares, line, where="post", label=solver)
        ticks = [1, 2, 5, 10, 20, 50, 100]
        axes.set(xscale="log", xlim=(1, 100), xlabel="Evaluations / (n + 1)")
        axes.set(xticks=ticks, xticklabels=ticks, ylim=(0, 100), ylabel="Solved, %")
        axes.minorticks_off()
        axes.grid(color=INK, alpha=0.25)
        figure.legend(loc="outside right center", frameon=False)
        path = PICTURES / f"profile-{problems}.svg"
        figure.savefig(path, transparent=True, metadata={"Date": None, "Creator": None})


def photograph_report():
    """The heat sink's page, with its best point selected."""
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        left_by_runs = shutil.ignore_patterns("*.jsonl", "*.runs")
        study = shutil.copytree(EXAMPLES / "heat_sink", Path(folder, "study"), ignore=left_by_runs)
        dfo("run", study / "heat_sink.toml")
        dfo("report", study / "heat_sink.jsonl", "--html", study / "page.html")
        page = browser.new_page(viewport={"width": 1180, "height": 1330})
        page.goto((study / "page.html").as_uri())
        page.get_by_role("combobox", name="Against", exact=True).select_option("height")
        settle(page)
        page.get_by_role("application").first.press("ArrowRight")
        page.evaluate("document.activeElement.blur(); scrollTo(0, 0)")
        settle(page)
        page.screenshot(path=PICTURES / "report.png")


def draw_all():
    for problems in PROFILES:
        draw_profile(problems)
    for name in DRAWN_BY_EXAMPLES:
        command = [sys.executable, EXAMPLES / f"{name}.py", PICTURES / f"{name}.png"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    photograph_report()
