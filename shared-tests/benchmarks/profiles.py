"""Data profiles (Moré and Wild) and performance profiles (Dolan and Moré)."""

import numpy as np

from benchmarks.contenders import CONTENDERS
from benchmarks.runs import OUTPUT

# Of middle brightness, so that they stand out on white and on a dark page.
INK = "#808080"
COLOURS = ("#2b8be0", "#e06c00", "#1fa060", "#d6509b", "#9a73e0", "#a89000", "#12a0ad", "#e04848")


def performance_ratios(costs):
    """Each solver's cost over the least cost on that problem; infinite where it failed."""
    least = np.min(list(costs.values()), axis=0)
    least = np.where(np.isfinite(least), least, 1.0)
    return {solver: np.asarray(cost) / least for solver, cost in costs.items()}


def share_within(values, limits):
    return 100 * (np.asarray(values)[:, None] <= limits).mean(axis=0)


def draw(name, costs, units, unit_label="Evaluations / (n + 1)"):
    """Save both profiles of `costs`, each solver's evaluations on each problem."""
    from matplotlib.figure import Figure  # noqa: PLC0415

    figure = Figure(figsize=(10, 4), layout="constrained")
    data, performance = figure.subplots(1, 2, sharey=True)
    budgets = {solver: np.asarray(cost) / units for solver, cost in costs.items()}
    for axes, curves in ((data, budgets), (performance, performance_ratios(costs))):
        values = np.concatenate(list(curves.values()))
        limits = np.geomspace(1, 1.1 * values[np.isfinite(values)].max(initial=2), 300)
        for solver, curve in curves.items():
            style = "--" if "paper" in solver else "-"
            axes.semilogx(limits, share_within(curve, limits), style, label=solver)
        axes.grid(alpha=0.3)
    data.set(title="Data profile", xlabel=unit_label, ylabel="Solved, %", ylim=(0, 101))
    performance.set(title="Performance profile", xlabel="Evaluations / the best solver's")
    figure.legend(*data.get_legend_handles_labels(), loc="outside right upper")
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=110)
    print(f"\nProfiles: {OUTPUT / name}.png")


def draw_for_docs(path, costs, units):
    """Save the data profile as a small, transparent SVG. The peers' lines are dashed."""
    from matplotlib import cycler, rc_context  # noqa: PLC0415
    from matplotlib.figure import Figure  # noqa: PLC0415

    inked = ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color")
    style = {"svg.fonttype": "none", "svg.hashsalt": "dfo", "font.size": 11}
    with rc_context(style | dict.fromkeys(inked, INK)):
        figure = Figure(figsize=(7.5, 3.6), layout="constrained")
        axes = figure.subplots()
        axes.set_prop_cycle(cycler(color=COLOURS))
        for solver, cost in costs.items():
            budgets = np.asarray(cost) / units
            limits = np.unique(np.clip([1, *budgets, 100], 1, 100))
            line = "--" if CONTENDERS[solver].is_peer else "-"
            axes.step(limits, share_within(budgets, limits), line, where="post", label=solver)
        ticks = [1, 2, 5, 10, 20, 50, 100]
        axes.set(xscale="log", xlim=(1, 100), xlabel="Evaluations / (n + 1)")
        axes.set(xticks=ticks, xticklabels=ticks, ylim=(0, 100), ylabel="Solved, %")
        axes.minorticks_off()
        axes.grid(color=INK, alpha=0.25)
        figure.legend(loc="outside right center", frameon=False)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, transparent=True, metadata={"Date": None, "Creator": None})
