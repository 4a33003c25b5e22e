"""The pickles of each earlier release still load, and new ones name only public modules."""

import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dfo_core
from dfo_core import Result, Status

KEPT = Path(__file__).parents[1] / "pickles"
RESULTS = ["constrained", "long", "samples", "scenarios"]


@pytest.fixture(params=["620af87", "0c51b8a"])
def folder(request):
    return KEPT / request.param


@pytest.fixture(params=["as written", "pickled again"])
def load(request, folder):
    def loaded(name):
        value = pickle.loads((folder / f"{name}.pickle").read_bytes())
        return value if request.param == "as written" else pickle.loads(pickle.dumps(value))

    return loaded


def test_a_result_with_constraints_and_noise(load):
    result = load("constrained")
    history = result.history
    assert type(result) is Result
    assert type(result.status) is Status
    assert result.x == pytest.approx([1, 2])
    assert result.noise.values[0] == 1e-9
    assert len(history) == result.nfev
    assert history.fun == pytest.approx((history.x**2).sum(axis=1))
    assert history.ineq[:, 0] == pytest.approx(1 - history.x[:, 0])
    assert history.eq[:, 0] == pytest.approx(history.x[:, 1] - 2)


def test_a_history_of_long_points_with_a_failure(load):
    history = load("long").history
    assert history.x.shape == (12, 40)
    assert history.failed.tolist() == (history.x[:, 0] == 1.5).tolist()
    assert "no mesh" in history[1].failure
    expected = np.where(history.failed, np.nan, ((history.x - 2) ** 2).sum(axis=1))
    assert history.fun == pytest.approx(expected, nan_ok=True)


def test_histories_with_a_second_argument(load):
    history = load("scenarios").history
    assert history.fun == pytest.approx((history.x - history.u)[:, 0] ** 2)
    result = load("samples")
    assert result.history.is_sampled
    assert result.history.cost.sum() == result.nfev


def test_a_checked_point(load):
    assert load("check").linearization.gradient == pytest.approx([2, 4])


def test_a_pickle_loads_before_anything_is_imported(folder):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).status.name)"
    printed = subprocess.check_output(
        [sys.executable, "-c", code, folder / "long.pickle"], text=True
    )
    assert printed.strip() == "MAXFEV"


@pytest.mark.parametrize("name", [*RESULTS, "check"])
def test_a_new_pickle_names_no_private_module(name, load):
    words = {str(word) for _, word, _ in pickletools.genops(pickle.dumps(load(name)))}
    assert {word for word in words if word.startswith("dfo_")} == {"dfo_core"}


def test_every_public_class_has_the_public_module():
    values = [getattr(dfo_core, name) for name in dfo_core.__all__ if name != "Options"]
    assert {value.__module__ for value in values if isinstance(value, type)} == {"dfo_core"}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_without_the_newer_fields_prints(name, load):
    assert "nfev" in repr(load(name))
