"""The plug-ins' public interface, which `public_api.txt` cannot pin without the frameworks."""

from dfo_core.integrations import openmdao, optuna
from public_api import signature


def test_the_names_and_arguments_stay():
    assert (openmdao.__all__, optuna.__all__) == (["DfoDriver"], ["DfoSampler"])
    assert signature(openmdao.DfoDriver) == "(solver, **keywords)"
    assert signature(optuna.DfoSampler) == "(solver, *, constraints_func=None, **keywords)"
