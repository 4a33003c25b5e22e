"""The circuits of the docs, with the installed command and ngspice. `tox -e ngspice` runs this."""

import json
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

EXAMPLE = Path(__file__).parents[1] / "docs" / "examples" / "amplifier"
DFO = Path(sysconfig.get_path("scripts"), "dfo")
# In mW. SciPy's SLSQP ends there, on the logarithms and with steps of 1e-5 for its differences.
LEAST_POWER = 2.2088


def output_of(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_amplifier_meets_its_specifications_with_the_least_power(tmp_path):
    for name in ("amplifier.toml", "amp.cir.in", "models.lib"):
        shutil.copy(EXAMPLE / name, tmp_path)
    assert output_of(DFO, "check", "amplifier.toml", cwd=tmp_path).count("violated") == 3
    found = json.loads(output_of(DFO, "run", "amplifier.toml", "--json", cwd=tmp_path))
    assert found["fun"] == pytest.approx(LEAST_POWER, rel=1e-3)

    # The returned values, put into the deck and simulated without dfo.
    deck = (EXAMPLE / "amp.cir.in").read_text()
    for name, value in found["x"].items():
        deck = deck.replace(f"{{{{ {name} }}}}", repr(value))
    (tmp_path / "best.cir").write_text(deck)
    log = output_of("ngspice", "-b", "best.cir", cwd=tmp_path)
    values = {name: float(text) for name, text in re.findall(r"(?m)^(\w+) = (\S+)$", log)}
    names = "power", "gain", "bass_loss", "treble_loss", "impedance", "distortion"
    assert [values[name] for name in names] == pytest.approx(list(found["outputs"].values()))
    assert min(values["gain"] - 26, values["impedance"] - 10) >= -1e-5
    assert max(values["bass_loss"], values["treble_loss"], values["distortion"]) <= 1 + 1e-5
    assert output_of("ngspice", "-b", "amp.cir", cwd=tmp_path / "amplifier.runs" / "best").count(
        f"power = {found['fun']:.10e}"
    )


def gains(x, megahertz):
    """The filter's, in dB, from the chain matrices of its parts."""
    omega, top, bottom = 2e6j * np.pi * megahertz, 1.0, 1 / 50
    for capacitor, coil in zip(1e-9 * x[[0, 1, 0]], 1e-6 * x[2] * np.array([1, 1, 0]), strict=True):
        bottom = bottom + top * omega * capacitor
        top = top + bottom * coil * (omega + 2e6 * np.pi / 60)
    return 20 * np.log10(np.abs(2 / (top + 50 * bottom)))


def least_ripple(start, stop_level):
    def margins(z):
        passed = gains(z, np.linspace(0.025, 1, 41))
        return [*z[3] - passed, *passed - z[4], *stop_level - gains(z, np.array([2, 3, 4]))]

    limits = {"type": "ineq", "fun": margins}
    return minimize(lambda z: z[3] - z[4], [*start, 0, -1], constraints=limits, tol=1e-12).fun


def test_the_filter_has_the_least_ripple_and_the_price_of_its_stop_band(tmp_path):
    for name in ("filter.toml", "filter.cir.in"):
        shutil.copy(EXAMPLE.with_name("filter") / name, tmp_path)
    found = json.loads(output_of(DFO, "run", "filter.toml", "--json", cwd=tmp_path))
    x = [*found["x"].values()]
    assert found["success"]
    assert found["nfev"] < 100
    assert found["fun"] == pytest.approx(least_ripple(x, -40), rel=1e-3)
    price = (least_ripple(x, -39.99) - least_ripple(x, -40.01)) / 0.02
    assert found["prices"] == pytest.approx({"stopband_dB": price}, rel=0.03)
