"""Data profiles (Moré and Wild) and performance profiles (Dolan and Moré)."""

import numpy as np

from benchmarks.runs import OUTPUT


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
