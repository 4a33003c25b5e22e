"""The decorator that gives a solver the common keywords, and lets SciPy use it as a method."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

from dfo_core._checks.parameters import check_choice
from dfo_core._problem.options import Options
from dfo_core._problem.scipy_options import SCIPY_OPTIONS, translate_lengths

P = ParamSpec("P")
R = TypeVar("R")

# The similarity of a slip of one letter in a name of four. Unrelated names score less.
_NEAR = 0.75


def solver(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function whose last parameter is `**options: Unpack[Options]`.

    Its signature then lists those keywords. It also takes the options of SciPy's methods, and
    refuses any other keyword.
    """
    signature = inspect.signature(function)
    common = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in Options.__annotations__.items()
    ]
    own = list(signature.parameters.values())[:-1]
    # A solver that has a parameter with a common name keeps it.
    common = [one for one in common if one.name not in signature.parameters]
    signature = signature.replace(parameters=[*own, *common])
    names = signature.parameters.keys()

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        foreign = [keyword for keyword in keywords if keyword not in names]
        for keyword in foreign:
            if keyword not in SCIPY_OPTIONS:
                advice = _advice(keyword, names)
                raise TypeError(f"{function.__name__} has no keyword {keyword!r}. {advice}")
        if keywords.get("preset") is not None:
            check_choice("preset", keywords["preset"], ("default", "paper"))
        if foreign:
            x0 = args[1] if len(args) > 1 else keywords.get("x0")
            # A solver's own parameter may bear the name of one of SciPy's options.
            given = {key: keywords[key] for key in keywords.keys() - (SCIPY_OPTIONS & names)}
            keywords.update(translate_lengths(given, x0, "initial_step" in names))
        return function(*args, **keywords)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    checked.lower = lambda: _NameInScipy("_custom")  # type: ignore[attr-defined]
    return checked


class _NameInScipy(str):
    """`shgo` looks up `method.lower()`, and under this name passes on bounds and constraints."""

    __slots__ = ()

    def startswith(self, *_: object) -> bool:
        """lmfit asks this, and would run Nelder-Mead for a name that it does not know."""
        raise TypeError(
            "method is a solver of dfo's, where the name of a method is expected. With lmfit, use "
            "Minimizer(residual, params).scalar_minimize(method=solver)."
        )


def _advice(keyword: str, names: Iterable[str]) -> str:
    spellings = {name.lower(): name for name in (*sorted(SCIPY_OPTIONS), *names)}
    if near := difflib.get_close_matches(keyword.lower(), spellings, 1, _NEAR):
        return f"Did you mean {spellings[near[0]]!r}?"
    return "Its docstring and dfo_core.Options list the keywords."
