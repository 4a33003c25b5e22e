"""The manual's examples of a choice of material, a campaign in plates and a trade-off."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"


def test_the_strut_is_the_cheapest_of_all_materials_and_diameters():
    names = runpy.run_path(str(EXAMPLES / "strut.py"))
    result, walls = names["result"], np.linspace(0.5, 10, 191)
    designs = [(w, d, m) for w in walls for d in names["DIAMETERS"] for m in range(4)]
    outputs = [names["simulate"](design) for design in designs]
    least = min(one.objective for one in outputs if max(one.ineq) <= 1e-9)
    assert (result.success, result.fun) == (True, pytest.approx(least, rel=1e-4))
    assert len(result.options[2]) == 4


def test_the_campaign_goes_through_files_with_wells_that_fail_or_come_late(monkeypatch, tmp_path):
    def run(*flags):
        monkeypatch.setattr("sys.argv", ["plates.py", str(tmp_path), *flags])
        return runpy.run_path(str(EXAMPLES / "plates.py"))

    names = run()
    names["pretend"](first := names["plate"], np.random.default_rng(1))
    wells = [list(well.values()) for well in names["read"](first)]
    wells[2][4], wells[5][4] = "failed", ""
    names["write"](first, wells)
    second = [list(well.values()) for well in names["read"](run()["plate"])]
    assert (len(second), second[0]) == (8, wells[5])
    result = run("--pretend")["result"]
    assert (result.nfev, result.history.failed.sum()) == (48, 1)
    assert names["true_yield"](*result.x) > 83


def test_the_tube_s_front_reaches_the_stiffest_design_and_the_limit_of_yield(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["trade_off.py", str(tmp_path / "front.png")])
    plt.switch_backend("agg")
    names = runpy.run_path(str(EXAMPLES / "trade_off.py"))
    plt.close("all")
    result = names["result"]
    assert result.x[-1] == pytest.approx([120, 80, 8], rel=0.01)
    assert names["simulate"](result.x[0]).ineq == pytest.approx([0, 0], abs=0.1)
