"""Programs that read filled templates, and whose named values are found in what they write."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfo_core._journal.digests import Input, digest_of
from dfo_core._problem.outputs import Cell, EvaluationFailed
from dfo_core._programs.inputs import (
    IGNORED,
    LIST_OF_FILES,
    argv_inputs,
    copied_inputs,
    list_of_files,
)
from dfo_core._programs.launcher import STDERR, STDIN, STDOUT, Launcher, Step, Task, excerpt
from dfo_core._programs.number_formats import decode_text
from dfo_core._programs.output_reader import OutputReader
from dfo_core._programs.searches import Search, line_at
from dfo_core._programs.template import Template

_STREAMS = {STDOUT: "the standard output", STDERR: "the standard error"}


@dataclass(frozen=True)
class TemplateProgram:
    """The `integers` among its inputs are written as such, and its `required` outputs are finite.

    For the fingerprint, `words` are the steps as the user gave them, `files` the paths to copy,
    `others` the files beside them that are no input, and `formulas` those of the inputs. `steps`
    are the commands for a scratch folder.
    """

    integers: Collection[str]
    words: Sequence[Sequence[str]]
    files: Sequence[str]
    others: Sequence[str]
    formulas: Mapping[str, str]
    steps: Sequence[Sequence[str | Template]]
    templates: Mapping[str, Template]
    readers: Sequence[OutputReader]
    required: frozenset[str]
    launcher: Launcher
    barriers = None

    def inputs(self) -> dict[str, Input]:
        """What the values depend on, for a journal's fingerprint."""
        inputs = copied_inputs(self.launcher.copies)
        inputs |= {f"the file {name}": IGNORED for name in self.others}
        for number, (words, argv) in enumerate(zip(self.words, self.steps, strict=True), 1):
            anchored = [b if isinstance(b, str) else a for a, b in zip(words, argv, strict=True)]
            own = argv_inputs(words, anchored)
            if not os.path.isabs(anchored[0]):
                del own["the program"]  # A template or an earlier step makes it.
            inputs |= {f"{key}{f' of step {number}' * (number > 1)}": v for key, v in own.items()}
        inputs[LIST_OF_FILES] = list_of_files(self.files)
        # Earlier releases had one step, and a journal compares only what both runs have.
        lengths = [len(words) for words in self.words]
        inputs["the length of argv"] = Input(" + ".join(map(str, lengths)))
        parts: dict[str, object] = {"the list of templates": sorted(self.templates)}
        for name, template in self.templates.items():
            parts[f"the template of {'stdin' if name == STDIN else name}"] = template.source
        parts |= {f"the pattern of {one.name}": one.identity for one in self.readers}
        parts |= {f"the formula of {name}": text for name, text in self.formulas.items()}
        return inputs | {name: Input(digest_of(part)) for name, part in parts.items()}

    def task(self, inputs: Mapping[str, Any]) -> Task:
        """Raises `EvaluationFailed` for a value that its placeholder cannot hold."""
        values = {
            name: int(value)
            if name in self.integers and isinstance(value, float) and value.is_integer()
            else value
            for name, value in inputs.items()
        }
        steps = []
        for words, given in zip(self.words, self.steps, strict=True):
            argv = [w if isinstance(w, str) else os.fsdecode(w.fill(values, False)) for w in given]
            pairs = zip(given[1:], words[1:], strict=True)
            steps.append(Step(argv, {a: b for a, b in pairs if isinstance(a, str) and a != b}))
        files = {name: template.fill(values) for name, template in self.templates.items()}
        wanted = sorted({one.source for one in self.readers} - _STREAMS.keys())
        return Task(steps, files, wanted, executables=[os.path.normpath(s.argv[0]) for s in steps])

    def values(
        self, task: Task, keep: str | None = None, lines: dict[str, str] | None = None
    ) -> dict[str, Cell]:
        """Run the task, and read its outputs. `keep` is as in `Launcher.run`.

        `lines` gets the line of each output's value, or of its first.
        """
        stdout, stderr, written = self.launcher.run(task, keep)
        sources = {STDOUT: stdout, STDERR: stderr, **written}
        needed = {one.source for one in self.readers} & sources.keys()
        texts = {name: decode_text(sources[name]) for name in needed}
        search, values = Search(self.launcher.timeout), dict[str, Cell]()
        try:
            for one in self.readers:
                subject = f"outputs.{one.name}: {task.name}"
                if (text := texts.get(one.source)) is None:
                    raise EvaluationFailed(f"{subject} wrote no file {one.source}.")
                found = one.read(text, _STREAMS.get(one.source, one.source), search)
                for value, _ in found if one.name in self.required else ():
                    if not math.isfinite(value):
                        raise EvaluationFailed(f"{subject} gave {value}.")
                entries = np.array([value for value, _ in found])
                values[one.name] = entries if one.finder.takes_all else found[0].value
                if lines is not None:
                    lines[one.name] = line_at(text, found[0].place)
        except EvaluationFailed as failure:
            raise EvaluationFailed(f"{failure}{excerpt(stderr, 'error')}") from None
        return values
