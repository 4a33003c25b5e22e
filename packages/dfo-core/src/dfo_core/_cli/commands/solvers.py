"""Finds a solver through the entry points of the installed packages, and checks its keywords."""

import inspect
import json
import re
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from dfo_core._checks.parameters import suggestion
from dfo_core._cli.studies.study_file import REPLACED
from dfo_core._cli.study import Study
from dfo_core._programs.platforms import command_line
from dfo_core._results.result import Result
from dfo_core._run.driver import Run
from dfo_core._run.solve import Handover

GROUP = "dfo.solvers"
# Only to say what to install.
PACKAGES = {
    **dict.fromkeys(["log_ds", "pareto_front"], "dfo-directsearch"),
    **dict.fromkeys(["lam", "log_dfl"], "dfo-linesearch"),
    **dict.fromkeys(["rsqp", "burke_han"], "dfo-sqp"),
    "szo_qq": "dfo-qcqp",
}
_NEED_PYTHON = {"stochastic_sqp": "a sampler", "outer_approximation": "an uncertainty set"}
# Keywords whose values cannot be written in a file.
_OBJECTS = ("fun", "args", "jac", "hess", "hessp", "callback", "catch")


def load_solver(name: str) -> Callable[..., Result]:
    """Raises `ValueError`, with a message that continues the key."""
    found = metadata.entry_points(group=GROUP)
    if name in found.names:
        try:
            solver: Callable[..., Result] = found[name].load()
        except ImportError as error:
            raise ValueError(f"{name} is installed, but cannot be loaded: {error}.") from None
        return solver
    if name in PACKAGES:
        raise ValueError(f"{name} is not installed. {_how_to_install(PACKAGES[name])}")
    if name in _NEED_PYTHON:
        raise ValueError(
            f"{name} needs {_NEED_PYTHON[name]}, which a file cannot give. Call it from Python, "
            "with a dfo_core.Study as its function."
        )
    raise ValueError(f"{name!r} is unknown. {suggestion(name, sorted({*PACKAGES, *found.names}))}")


def _how_to_install(package: str) -> str:
    """From where dfo-core came, since a package of that name in an index would be a stranger's."""
    pip = [sys.executable, "-m", "pip", "install"]
    with suppress(metadata.PackageNotFoundError, KeyError, ValueError):
        origin = json.loads(metadata.distribution("dfo-core").read_text("direct_url.json") or "")
        if "vcs_info" in origin:
            source = "{vcs}+{url}@{commit_id}".format(url=origin["url"], **origin["vcs_info"])
            need = f"{package} @ {source}#subdirectory=packages/{package}"
            return f"Install it with: {command_line([*pip, need])}"
        folder = Path(url2pathname(urlsplit(origin["url"]).path)).parent
        beside = [*folder.glob(package), *folder.glob(f"{package.replace('-', '_')}-*.whl")]
        if origin["url"].startswith("file:") and beside:
            return f"Install it with: {command_line([*pip, str(beside[-1])])}"
    command = command_line([*pip, "./packages/dfo-core", f"./packages/{package}"])
    return f"In a clone of the repository, install it with: {command}"


def prepare(study: Study, name: str | None, given: Mapping[str, Any]) -> tuple[Any, Run]:
    """The solver, and a run that has checked the study and the `given` keywords without a call.

    `name` is that of another solver than the study's.
    """
    try:
        solver = load_solver(name or study._setup.solver_name)
    except ValueError as error:
        raise ValueError(f"{'--solver' if name else f'{study._name}: solver'}: {error}") from None
    valid = inspect.signature(solver).parameters.keys() - {*_OBJECTS, *REPLACED}
    for key in study._setup.keywords:
        if key not in valid:
            advice = (
                "It needs Python."
                if key in _OBJECTS
                else suggestion(key, [*sorted(valid), "solver"])
            )
            raise ValueError(
                f"{study._name}: {key[:200]}: unknown key for {solver.__name__}. {advice}"
            )
    options = study.options | dict(given)
    workers = options.get("workers", 1)
    if type(workers) is not int or not (workers > 0 or workers == -1):
        raise ValueError(f"{study._name}: workers must be positive or -1, not {workers!r}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The real run gives them.
            solver(study, study.x0, **options | {"workers": Handover()})
    except Handover as handover:
        return solver, handover.run
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{study._name}: {in_study_terms(str(error), study)}") from None
    raise ValueError(f"{solver.__name__} is no solver of dfo's kind")


def in_study_terms(message: str, study: Study) -> str:
    """A solver's message, with the names of the variables for their indices."""
    names = study.variables
    return re.sub(
        r"\bx0\[(\d+)\]|(?<=at )index (\d+)|(?<=for )variable (\d+)",
        lambda found: (
            names[i] if (i := int(found[found.lastindex or 0])) < len(names) else found[0]
        ),
        message,
    )
