"""From a parameter file of NOMAD's to a `Setup`."""

from pathlib import Path

from dfo_core._cli.nomad.black_box import name_outputs, read_black_box, read_roles
from dfo_core._cli.nomad.cache_file import find_cache
from dfo_core._cli.nomad.keywords import REFUSED, REFUSED_FLAGS
from dfo_core._cli.nomad.lines import Lines
from dfo_core._cli.nomad.settings import (
    read_budgets,
    read_frames,
    read_seed,
    read_threads,
    read_tolerance,
)
from dfo_core._cli.nomad.starts import further_starts, ranked_points, read_starts
from dfo_core._cli.nomad.variables import read_dimension, read_variables
from dfo_core._cli.studies.input_files import missing
from dfo_core._cli.studies.setup import DEFAULT_SOLVER, Setup
from dfo_core._problem.description import Description
from dfo_core._problem.starts import Starts


def read_parameter_file(text: str, path: Path) -> Setup:
    """`path` is absolute. Other files are looked for in its folder, then in the current one."""
    lines, folders = Lines(text), (path.parent, Path.cwd())
    notes: list[str] = []
    hint = ""
    for keyword, feature in (REFUSED | REFUSED_FLAGS).items():
        if (line := lines.get(keyword)) is not None and (keyword in REFUSED or line.flag()):
            raise line.error(f"asks for {feature}. That changes the problem, and is not supported.")
    roles, size = read_roles(lines), read_dimension(lines)
    is_surrogate = lines.flag("EVAL_SURROGATE_OPTIMIZATION") or lines.flag("OPT_ONLY_SGTE")
    cache, cached = find_cache(lines, path.parent, size, roles, is_surrogate, notes)
    outputs, starts = name_outputs(roles), read_starts(lines, size, folders)
    variables = read_variables(lines, starts[0], ranked_points(cached, outputs), notes)
    tolerance = read_tolerance(lines, len(list(Description(variables, outputs).limits())))
    keywords = read_budgets(lines, is_surrogate, notes) | read_seed(lines, notes)
    if lines.flag("USE_CACHE_FILE_FOR_RERUN") and "maxfev" in keywords:
        # The best cached point is evaluated again in any case.
        keywords["maxfev"] = max(keywords["maxfev"] - len(cached), 1)
    keywords |= read_threads(lines) | read_frames(lines, variables)
    if tolerance is not None:
        keywords["feasibility_tol"] = tolerance
    if "X0" not in lines:
        keywords["failed_start"] = "search"
    seed = keywords.get("seed", 0)
    reuse: list[Path | Starts] = [] if cache is None else [cache.path]
    if (others := further_starts(lines, starts[1:], variables, seed, notes)).size:
        reuse.append(Starts(others))
    if reuse:
        keywords["reuse"] = reuse
    names = ("SURROGATE_EXE", "SGTE_EXE") if is_surrogate else ("BB_EXE",)
    if (line := lines.get(*names)) is None:
        raise ValueError(f"{names[0]}: is missing.")
    program = read_black_box(lines, line, roles, folders)
    history, solution = _result_files(lines, seed, path, cache.path if cache else None)
    if not Path.cwd().samefile(folder := program.launcher.cwd or "."):
        hint = (
            f"The program runs in the folder {folder}, where NOMAD 4 would run it in the current "
            "one. For that, give its path from the current folder in BB_EXE."
        )
        notes.append(hint)
    any_solution = not lines.flag("SOLUTION_FILE_FEAS_ONLY", True)
    if "CNT_EVAL" in roles:
        notes.append("CNT_EVAL is only recorded: every run of the program counts.")
    if unused := lines.unused():
        notes.append(f"Unused, since they only tune NOMAD or its display: {', '.join(unused)}.")
    description = Description(variables, outputs, tolerance, takes_infinity=True)
    reader = None if cache is None else (cache.path, cache.read)
    return Setup(
        description,
        program,
        keywords,
        DEFAULT_SOLVER,
        notes,
        history,
        solution,
        reader,
        hint,
        any_solution,
    )


def _result_files(
    lines: Lines, seed: int, parameters: Path, cache: Path | None
) -> list[Path | None]:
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
        if path.is_dir() or path in (*paths, cache, parameters, parameters.with_suffix(".jsonl")):
            raise line.error(
                f"{path.name} cannot be written, since it is in use for another purpose."
            )
        paths.append(path)
    return paths
