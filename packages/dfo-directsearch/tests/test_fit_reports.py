"""What the summary, the JSON and the page say of a fit."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from command_line import dfo, enter, page_columns, page_json
from dfo_core._cli.reports.fit_summary import with_error

TIMES, LEVELS = np.arange(10, 16), [2.1, 2.4, 3.2, 3.4, 4.1, 4.4]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    enter(tmp_path, monkeypatch)


def write_line(top="", sigma=", sigma = 0.1"):
    Path("line.awk").write_text(
        'BEGIN { for (t = 10; t < 16; t++) printf "h = %.17g\\n", {{base}} + {{rate}} * t }'
    )
    Path("line.toml").write_text(f"""{top}
[variables]
base = {{ start = 1 }}
rate = {{ start = 1 }}
[program]
run = ["awk", "-f", "line.awk"]
templates = {{ "line.awk" = "line.awk" }}
[outputs]
level = {{ pattern = 'h = (\\S+)', measured = {LEVELS}{sigma} }}
""")
    return "line.toml"


@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_study_gives_the_errors_of_a_weighted_line(is_absolute):
    study = write_line(f"absolute_sigma = {str(is_absolute).lower()}")
    kind = "unscaled" if is_absolute else True
    best, covariance = np.polyfit(TIMES, LEVELS, 1, w=np.full(6, 10), cov=kind)
    errors = np.sqrt(covariance.diagonal())
    found = dfo("run", study, "--json").json
    assert found["stderr"] == pytest.approx({"rate": errors[0], "base": errors[1]}, rel=1e-3)
    summary = dfo("report", "line.jsonl").out
    chi_square = np.square((np.polyval(best, TIMES) - LEVELS) / 0.1).sum() / 4
    assert f"{best[0]:.3f} ± {errors[0]:.3f}" in summary
    assert f"reduced chi-square is {chi_square:.3g} (degrees of freedom: 4)" in summary
    assert f"base and rate {covariance[0, 1] / errors.prod():.4f}" in summary


def test_the_page_plots_the_data_with_the_model_and_the_residuals():
    summary = dfo("run", write_line(sigma="")).out
    assert "chi-square" not in summary
    dfo("report", "line.jsonl", "--html", "line.html")
    levels, residuals = map(page_columns, page_json("line.html")["fits"])
    line = np.polyval(np.polyfit(TIMES, LEVELS, 1), TIMES)
    assert [*levels.values()][1].tolist() == LEVELS
    assert levels["fitted"] == pytest.approx(line, abs=1e-5)
    assert residuals["Residuals"] == pytest.approx(line - LEVELS, abs=1e-5)


def test_a_message_names_the_variables():
    study = Path(write_line())
    study.write_text(
        study.read_text().replace("rate = { start = 1", "rate = { start = 1, lower = 1")
    )
    assert "takes rate as fixed at a bound" in dfo("run", study).out


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0561, "1.235 ± 0.056"),
        (-0.004, 0.996, "0.0 ± 1.0"),
        (12345.6, 234, "12350 ± 230"),
        (1.72e9 + 0.26, 1.5, "1720000000.3 ± 1.5"),
        (4.567e-9, 1.2e-10, "(4.57 ± 0.12)e-9"),
        (3.21e8, 4.5e7, "(3.21 ± 0.45)e8"),
        (1, 0, ""),
        (1, math.inf, "not identifiable"),
        (1, math.nan, "withheld"),
    ],
)
def test_a_value_is_given_to_the_second_digit_of_its_error(value, error, text):
    assert with_error(value, error) == text


@settings(derandomize=True, database=None, suppress_health_check=list(HealthCheck))
@given(st.floats(-1e6, 1e6), st.floats(1, 10), st.integers(-200, 200))
def test_what_is_printed_is_the_value_and_its_error(multiple, digits, power):
    error = digits * 10.0**power
    first, second, exponent = re.fullmatch(
        r"\(?(\S+) ± ([\d.]+)(?:\)(e.*))?", with_error(multiple * error, error)
    ).groups("")
    assert float(second + exponent) == pytest.approx(error, rel=0.051, abs=0)
    assert float(first + exponent) == pytest.approx(multiple * error, abs=0.053 * error)
