"""A program that reads filled templates, and whose named values are found by patterns."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.arrays import as_vector
from dfo_core._journal.digests import Input, digest_of
from dfo_core._numerics.arrays import Array
from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._programs.inputs import LIST_OF_FILES, argv_inputs, copied_inputs
from dfo_core._programs.launcher import STDERR, STDIN, STDOUT, Launcher, Task, excerpt
from dfo_core._programs.number_formats import decode_text
from dfo_core._programs.output_pattern import OutputPattern
from dfo_core._programs.template import Template

_STREAMS = {STDOUT: "the standard output", STDERR: "the standard error"}


@dataclass(frozen=True)
class TemplateProgram:
    """A program whose `variables` are true for integers, and whose `required` outputs are finite.

    `words` are the command as the user gave it and `files` the paths to copy, for the fingerprint.
    `argv` is the command for a scratch folder.
    """

    variables: Mapping[str, bool]
    words: Sequence[str]
    files: Sequence[str]
    argv: Sequence[str | Template]
    templates: Mapping[str, Template]
    patterns: Sequence[OutputPattern]
    required: frozenset[str]
    launcher: Launcher
    barriers = None

    def inputs(self) -> dict[str, Input]:
        """What the values depend on, for a journal's fingerprint."""
        pairs = zip(self.words, self.argv, strict=True)
        anchored = [given if isinstance(given, str) else word for word, given in pairs]
        inputs = argv_inputs(self.words, anchored) | copied_inputs(self.launcher.copies)
        if not os.path.isabs(anchored[0]):
            del inputs["the program"]  # It is one of the templates.
        parts: dict[str, object] = {
            LIST_OF_FILES: sorted(self.files),
            "the list of templates": sorted(self.templates),
        }
        for name, template in self.templates.items():
            parts[f"the template of {'stdin' if name == STDIN else name}"] = template.source
        for one in self.patterns:
            parts[f"the pattern of {one.name}"] = one.pattern, one.source
        return inputs | {name: Input(digest_of(part)) for name, part in parts.items()}

    def task(self, x: ArrayLike) -> Task:
        numbers = as_vector(x, "x").tolist()
        values = {
            name: int(value) if is_integer and value.is_integer() else value
            for (name, is_integer), value in zip(self.variables.items(), numbers, strict=True)
        }
        argv = [w if isinstance(w, str) else os.fsdecode(w.fill(values)) for w in self.argv]
        files = {name: template.fill(values) for name, template in self.templates.items()}
        wanted = sorted({one.source for one in self.patterns} - _STREAMS.keys())
        return Task(argv, files, wanted, executables=[os.path.normpath(argv[0])])

    def values(self, task: Task, keep: str | None = None) -> Array:
        """Run the task, and read all patterns in order. `keep` is as in `Launcher.run`."""
        stdout, stderr, written = self.launcher.run(task, keep)
        sources = {STDOUT: stdout, STDERR: stderr, **written}
        needed = {one.source for one in self.patterns} & sources.keys()
        texts, values = {name: decode_text(sources[name]) for name in needed}, []
        try:
            for one in self.patterns:
                subject = f"outputs.{one.name}: {task.name}"
                if one.source not in texts:
                    raise EvaluationFailed(f"{subject} wrote no file {one.source}.")
                found = one.read(texts[one.source], _STREAMS.get(one.source, one.source))
                for value in found if one.name in self.required else ():
                    if not math.isfinite(value):
                        raise EvaluationFailed(f"{subject} gave {value}.")
                values += found
        except EvaluationFailed as failure:
            raise EvaluationFailed(f"{failure}{excerpt(stderr, 'error')}") from None
        return np.array(values)
