"""What a run's values depend on besides the point, and whether that has changed since a journal."""

import functools
import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from dfo_core._checks.warn import warn_caller
from dfo_core._journal.digests import Input, Survey, digest_of, fields_of
from dfo_core._journal.input_files import file_digest, is_bystander
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.oracle import Oracle

# An argument with up to this many entries is described entry by entry.
_MOST_ENTRIES = 100
_MOST_LISTED = 5
_GONE = Input("#")
STUDY_GOALS = "the goal, limits or measured values"

Digests = dict[str, str | None]


class Fingerprint:
    """A journal keeps a digest for each named input, or `None` for one that the run changes.

    An input is compared if both runs have it. Without an `oracle` nothing is known. A
    journal that `restates` its rows from the values that a study read needs no `STUDY_GOALS`.
    """

    def __init__(
        self, oracle: Oracle | None, constraints: Sequence[Constraint], restates: bool
    ) -> None:
        self._restates = restates
        self._calls: list[tuple[str, Callable[..., Any] | None, str, tuple[Any, ...] | None]] = []
        if oracle is not None:
            objective = oracle.objective
            self._calls += [
                ("fun", objective.fun, "args", oracle.args),
                ("jac", objective.jac, "", None),
            ]
            for i, constraint in enumerate(constraints):
                name = f"constraints[{i}]"
                self._calls += [
                    (name, constraint.fun, f"{name}['args']", constraint.args),
                    (f"the Jacobian of {name}", constraint.jac, "", None),
                ]
        inputs = self._survey(includes_files=True)
        self._inputs = {name: one for name, one in inputs.items() if not one.is_ignored}
        self._present = inputs.keys()

    def following(self, old: Digests) -> Digests:
        """The digests to keep in place of the `old` ones."""
        varying = {name for name, digest in old.items() if digest is None}
        return {name: None if name in varying else one.digest for name, one in self._inputs.items()}

    def differs_from(self, old: Digests) -> list[str]:
        inputs = self._inputs.items()
        changed = [name for name, one in inputs if old.get(name) not in (None, one.digest)]
        covered = tuple(one.covers for _, one in inputs if one.covers)
        gone = (name for name, digest in old.items() if digest and name not in self._present)
        return changed + [name for name in gone if name.startswith(covered)]

    def check(self, old: Digests, journal: str) -> None:
        """Refuse a change that makes the journal's values wrong, and warn of one that may."""
        changed = self.differs_from(old)
        binding = [name for name in changed if self._inputs.get(name, _GONE).is_binding]
        advice = "Give journal another path, or accept_changes=True if its values still hold."
        if binding:
            raise ValueError(
                f"the journal {journal} holds the values of another function. Since it was "
                f"written, this has changed: {self._listed(binding, old)}. {advice}"
            )
        if changed:
            warn_caller(
                f"the journal {journal} may hold the values of another function, and they are "
                f"used. Since it was written, this has changed: {self._listed(changed, old)}. "
                f"{advice}"
            )

    def changed_by_the_run(self, includes_files: bool) -> list[str]:
        """The inputs that are counters, caches or logs, since they have changed meanwhile."""
        before, now = self._inputs, self._survey(includes_files)
        return [
            name
            for name, one in now.items()
            if one.may_vary and (name not in before or one.digest != before[name].digest)
            if includes_files or not one.is_file
        ]

    def _listed(self, names: list[str], old: Digests) -> str:
        def described(name: str) -> str:
            if name not in self._inputs:
                return f"{name} (it is gone)"
            was, now = old[name], self._inputs[name].digest
            return name if "#" in f"{was}{now}" else f"{name} (from {was} to {now})"

        more = f", and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
        return ", ".join(map(described, names[:_MOST_LISTED])) + more

    def _survey(self, includes_files: bool) -> dict[str, Input]:
        inputs: dict[str, Input] = {}
        for name, function, label, args in self._calls:
            if function is None:
                continue
            survey = Survey()
            if args is not None:
                inputs[f"the length of {label}"] = Input(str(len(args)))
            named = [(f"{label}[{i}]", value) for i, value in enumerate(args or ())]
            for key, value in [*named, *_bound_arguments(name, function)]:
                inputs |= _argument(key, value, survey, includes_files)
            inputs |= _function(name, function, survey)
            for i, program in enumerate(survey.programs if includes_files else ()):
                owner = f" in Command {i + 1} of {name}" * bool(i or name != "fun")
                inputs |= {key + owner: one for key, one in program._dfo_inputs().items()}
                if program is function and self._restates:
                    inputs.pop(STUDY_GOALS, None)
        return inputs


def _bound_arguments(name: str, function: Any) -> Iterator[tuple[str, Any]]:
    """Those of a `partial`, which are `args` in all but name."""
    if isinstance(function, functools.partial):
        label = f"{name}, a partial of {getattr(function.func, '__name__', 'an object')}"
        for key, value in [*enumerate(function.args), *function.keywords.items()]:
            yield f"the argument {key} of {label}", value


def _argument(name: str, value: Any, survey: Survey, includes_files: bool) -> dict[str, Input]:
    """Entry by entry if possible, so that a counter in it does not hide a setting beside it."""
    inputs, parts = {}, {name: value}
    entries = value if isinstance(value, dict) else fields_of(value)
    if entries and len(entries) <= _MOST_ENTRIES and all(type(key) is str for key in entries):
        survey.digest(type(value))
        form = "{}[{!r}]" if isinstance(value, Mapping) else "{}.{}"
        parts = {form.format(name, key): entry for key, entry in list(entries.items())}
        parts[name] = set(entries)
    for key, part in parts.items():
        if (digest := survey.digest(part)) is not None and not inspect.isroutine(part):
            inputs[key] = Input(digest, may_vary=True)
        is_file = includes_files and isinstance(part, str | Path) and os.path.isfile(part)
        if is_file and not is_bystander(part) and (digest := file_digest(part)) is not None:
            inputs[f"the file that {key} names"] = Input(
                digest, is_binding=False, is_file=True, may_vary=True
            )
    return inputs


def _function(name: str, function: Any, survey: Survey) -> dict[str, Input]:
    """These only warn: an edit may be harmless, and another Python compiles to other code."""
    state = fields_of(getattr(function, "__self__", function))
    digest = survey.digest(function)
    digests = {
        f"the attribute {key} of {name}": survey.digest(v) for key, v in (state or {}).items()
    }
    if state is None:
        digests[f"the data of {name}"] = digest
    for key, variable in survey.variables.items():
        digests[f"the variable {key} that {name} uses"] = digest_of(variable)
    inputs = {
        k: Input(v, is_binding=False, may_vary=True) for k, v in digests.items() if v is not None
    }
    return {f"the code of {name}": Input(digest_of(survey.code), is_binding=False)} | inputs
