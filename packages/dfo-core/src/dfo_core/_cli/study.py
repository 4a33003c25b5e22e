"""A study as the function to minimise."""

import copy
import hashlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.arrays import as_vector
from dfo_core._cli.nomad.parameter_file import read_parameter_file
from dfo_core._cli.reuse.earlier_rows import Pair, read_earlier
from dfo_core._cli.studies.input_files import read_text
from dfo_core._cli.studies.setup import Setup
from dfo_core._cli.studies.study_file import read_study
from dfo_core._cli.studies.tables import parse_toml
from dfo_core._journal.digests import Input, digest_of
from dfo_core._journal.fingerprint import STUDY_GOALS
from dfo_core._journal.lines import FORMAT
from dfo_core._numerics.arrays import Array
from dfo_core._problem.outputs import Outputs
from dfo_core._problem.pieces import plain
from dfo_core._problem.study_values import (
    Counts,
    Values,
    cells_of,
    completed,
    for_solver,
    given_at,
    inputs_at,
)
from dfo_core._programs.launcher import Task
from dfo_core._programs.template_program import TemplateProgram
from dfo_core._workers.findings import current_findings

_TOML_TABLE = re.compile(r"^[ \t]*(?:\[[ \t]*)?(?:variables|program|outputs)[ \t]*[].=]", re.M)


class Study:
    """A simulator with named variables and outputs, to use as `fun`. The `dfo` command runs these.

    Each call fills the templates in a new scratch folder, runs the program there, and finds the
    outputs by their patterns. A `Study` can be pickled, and called from several threads at once.

    Parameters
    ----------
    source
        The path of a study, or of a parameter file of NOMAD's. Or a study's tables as a `dict`,
        whose paths are then relative to the current folder.

    Raises
    ------
    ValueError
        If the study is not valid. The message names the file and the key.
    """

    __module__ = "dfo_core"

    def __init__(self, source: str | os.PathLike[str] | Mapping[str, Any]) -> None:
        if isinstance(source, Mapping):
            self._name, self._setup = "the study", read_study(source, Path.cwd() / "study.toml")
        elif isinstance(source, str | os.PathLike):
            self._name = os.fsdecode(source)
            try:
                self._setup = _read_file(Path(os.path.abspath(self._name)))
            except ValueError as error:
                raise ValueError(f"{self._name}: {error}") from None
        else:
            raise TypeError(f"source must be a path or a dict, not {source!r}")
        self._dfo_barriers = self._setup.program.barriers
        self._dfo_objective_count = len(self._setup.description.goals) or 1
        self._dfo_study = self._setup.description.record()
        self._keep_in: Path | None = None
        self._counts: Counts = {}

    def __repr__(self) -> str:
        return f"Study({self._name!r})"

    @property
    def variables(self) -> list[str]:
        """Their names, in the order of `x`."""
        return [variable.name for variable in self._setup.description.variables]

    @property
    def x0(self) -> Array:
        """The start. An option has the number of its place among the choices, from 0."""
        return np.array([variable.start for variable in self._setup.description.variables])

    @property
    def options(self) -> dict[str, Any]:
        """The keywords for a solver: the bounds and kinds of the variables, and the study's own."""
        variables = self._setup.description.variables
        kinds: dict[str, list[Any]] = {
            "integrality": [one.integer and not one.options for one in variables],
            "choices": [list(variable.choices) or None for variable in variables],
            "categorical": [bool(variable.options) for variable in variables],
            "granularity": [variable.step for variable in variables],
            "log_scale": [variable.log for variable in variables],
        }
        bounds = {"bounds": [(variable.lower, variable.upper) for variable in variables]}
        return bounds | {key: row for key, row in kinds.items() if any(row)} | self._setup.keywords

    def __call__(self, x: ArrayLike, *args: ArrayLike) -> float | Outputs:
        """Run the program at `x`. Any numbers in `args` are the values of the last variables.

        Returns
        -------
        float | Outputs
            The objective, negated if it is to be maximised; with the limits as constraints if
            there are any, and with the residuals of a fit. Several goals give a sequence of them.

        Raises
        ------
        EvaluationFailed
            If the program fails, a pattern finds no number, or a formula has no value.
        """
        values = self._values(x, args)
        # Within a run a limit keeps its number of constraints, though its list may grow or shrink.
        if (counts := current_findings()) is not None:
            counts.update(self._counts | counts)
        return for_solver(self._setup.description, values, {} if counts is None else counts)

    def evaluate(self, x: ArrayLike, *args: ArrayLike) -> dict[str, Any]:
        """Run the program as a call does, and return each output's number or list by its name."""
        description = self._setup.description
        pairs = zip(description.outputs, cells_of(description, self._values(x, args)), strict=True)
        return {output.name: np.asarray(cell).tolist() for output, cell in pairs}

    def _values(self, x: ArrayLike, args: tuple[ArrayLike, ...]) -> Values:
        point = np.concatenate([as_vector(part, "x") for part in (x, *args)])
        if point.size != (count := len(self._setup.description.variables)):
            raise ValueError(f"{self._name} has {count} variables, but got {point.size} numbers")
        keep = None if self._keep_in is None else str(self._keep_in / key_of(point))
        return self._run(*self._task(point), keep)

    def _task(self, x: Array) -> tuple[Task, Values]:
        """What the program is to do at `x`, and the inputs by name."""
        program, inputs = self._setup.program, inputs_at(self._setup.description, x)
        if not isinstance(program, TemplateProgram):
            return program.task(x), inputs
        numbers = {name: float(v) for name in inputs if not (v := plain(inputs[name])).ndim}
        return program.task(given_at(self._setup.description, x) | numbers), inputs

    def _run(
        self, task: Task, inputs: Values, keep: str | None, lines: dict[str, str] | None = None
    ) -> Values:
        """All values by name. `keep` and `lines` are as in `TemplateProgram.values`."""
        program, description = self._setup.program, self._setup.description
        if isinstance(program, TemplateProgram):
            return completed(description, inputs | program.values(task, keep, lines))
        read = program.values(task, keep).tolist()
        return inputs | dict(zip(description.read_names, read, strict=True))

    def _keeping(self, folder: Path) -> "Study":
        """One that leaves each scratch folder in `folder`, under the `key_of` its point."""
        study = copy.copy(self)
        study._keep_in = folder
        return study

    def _dfo_reuse(self, path: str | os.PathLike[str]) -> Pair:
        """The points of a file in `reuse`, and what a call would return at each."""
        try:
            return read_earlier(Path(path).expanduser(), self._setup, self._counts)
        except (OSError, ValueError) as error:
            raise ValueError(f"reuse: {os.fsdecode(path)}: {error}") from None

    def _dfo_inputs(self) -> dict[str, Input]:
        """What the values depend on, for a journal's fingerprint."""
        description = self._setup.description
        outputs, formulas = description.outputs, description.formulas
        read = [one.name for one in outputs if one.base not in formulas]
        goals = [*(one.demands for one in outputs), *formulas.items()]
        return {
            "the names or order of the variables": Input(digest_of(self.variables)),
            "the names or order of the outputs": Input(digest_of(read)),
            STUDY_GOALS: Input(digest_of(goals)),
            **{
                f"option {k + 1} of {one.name}": Input(digest_of(sorted(one.inputs(k).items())))
                for one in description.variables
                for k in range(len(one.options))
            },
            **self._setup.program.inputs(),
        }


def key_of(x: Array) -> str:
    return hashlib.sha256((x + 0.0).tobytes()).hexdigest()[:24]


def _read_file(path: Path) -> Setup:
    text = read_text(path)
    if text.lstrip().startswith(f'{{"format":"{FORMAT}"'):
        raise ValueError("is a journal, not a study. dfo report reads it.")
    if path.suffix.lower() == ".toml" or _TOML_TABLE.search(text):
        return read_study(parse_toml(text), path)
    return read_parameter_file(text, path)
