"""What lmfit does with a solver."""

import lmfit
import numpy as np
import pytest

from dfo_directsearch import log_ds

PARAMETERS = lmfit.create_params(rate=1.0, size=1.0)


def residuals(parameters):
    times = np.arange(6.0)
    return parameters["size"] * np.exp(-parameters["rate"] * times) - 3 * np.exp(-times / 2)


def test_minimize_is_refused_since_it_would_run_another_method():
    with pytest.raises(TypeError, match="scalar_minimize"):
        lmfit.minimize(residuals, PARAMETERS, method=log_ds)


def test_scalar_minimize_runs_ours():
    fit = lmfit.Minimizer(residuals, PARAMETERS).scalar_minimize(method=log_ds)
    assert fit.params.valuesdict() == pytest.approx({"rate": 0.5, "size": 3}, abs=1e-3)
    assert len(fit.history) > 5
