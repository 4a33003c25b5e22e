"""From a parameter file of NOMAD's to a `Setup`."""

from pathlib import Path

from dfo_core._cli.nomad.black_box import name_outputs, read_black_box, read_roles
from dfo_core._cli.nomad.keywords import REFUSED, REFUSED_FLAGS
from dfo_core._cli.nomad.lines import Lines
from dfo_core._cli.nomad.settings import (
    read_budgets,
    read_frames,
    read_seed,
    read_threads,
    read_tolerance,
)
from dfo_core._cli.nomad.variables import read_variables
from dfo_core._cli.studies.input_files import missing
from dfo_core._cli.studies.setup import Setup
from dfo_core._problem.description import Description


def read_parameter_file(text: str, path: Path) -> Setup:
    """`path` is absolute. Other files are looked for in its folder, then in the current one."""
    lines, folders = Lines(text), (path.parent, Path.cwd())
    notes: list[str] = []
    for keyword, feature in (REFUSED | REFUSED_FLAGS).items():
        if (line := lines.get(keyword)) is not None and (keyword in REFUSED or line.flag()):
            raise line.error(f"asks for {feature}. That changes the problem, and is not supported.")
    roles, variables = read_roles(lines), read_variables(lines, folders, notes)
    outputs = name_outputs(roles)
    tolerance = read_tolerance(lines, len(list(Description(variables, outputs).limits())))
    is_surrogate = lines.flag("EVAL_SURROGATE_OPTIMIZATION") or lines.flag("OPT_ONLY_SGTE")
    keywords = read_budgets(lines, is_surrogate, notes) | read_seed(lines, notes)
    keywords |= read_threads(lines) | read_frames(lines, variables)
    if tolerance is not None:
        keywords["feasibility_tol"] = tolerance
    if "X0" not in lines:
        keywords["failed_start"] = "search"
    names = ("SURROGATE_EXE", "SGTE_EXE") if is_surrogate else ("BB_EXE",)
    if (line := lines.get(*names)) is None:
        raise ValueError(f"{names[0]}: is missing.")
    program = read_black_box(lines, line, roles, folders)
    history, solution = _result_files(lines, keywords.get("seed", 0), path)
    if "CNT_EVAL" in roles:
        notes.append("CNT_EVAL is only recorded: every run of the program counts.")
    if unused := lines.unused():
        notes.append(f"Unused, since they only tune NOMAD or its display: {', '.join(unused)}.")
    description = Description(variables, outputs, tolerance)
    return Setup(
        description, program, keywords, notes=notes, history_file=history, solution_file=solution
    )


def _result_files(lines: Lines, seed: int, parameters: Path) -> list[Path | None]:
    """NOMAD 4 puts the seed into the solution file's name only if there is a history file too."""
    adds_seed = lines.flag("ADD_SEED_TO_FILE_NAMES", True) and "HISTORY_FILE" in lines
    paths: list[Path | None] = []
    for line in map(lines.get, ("HISTORY_FILE", "SOLUTION_FILE")):
        if line is None:
            paths.append(None)
            continue
        path = parameters.parent / line.word()
        if not path.parent.is_dir():
            raise line.error(f"its folder {missing(path.parent)}")
        is_plain = path.is_dir() or Path(line.word()).is_absolute() or path.stem.endswith(str(seed))
        if adds_seed and not is_plain:
            path = path.with_name(f"{path.stem}.{seed}{path.suffix}")
        if path.is_dir() or path in (*paths, parameters, parameters.with_suffix(".jsonl")):
            raise line.error(
                f"{path.name} cannot be written, since it is in use for another purpose."
            )
        paths.append(path)
    return paths
