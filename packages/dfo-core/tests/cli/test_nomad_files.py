"""NOMAD's parameter files. The expected values follow the user guide of NOMAD 4."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from command_line import calls, dfo
from dfo_core import Study

INF = math.inf
QUICK = settings(
    derandomize=True, deadline=None, max_examples=120, suppress_health_check=list(HealthCheck)
)
BOX = """#!/bin/sh
cat "$1" >> "$CALLS"
awk '{ if ($2 > 0.5) exit 1; print ($1 - 3) ^ 2 + $2 ^ 2, $1 - 2, $3 }' "$1"
"""
BASE = {"DIMENSION": "3", "BB_EXE": "box.sh", "BB_OUTPUT_TYPE": "OBJ PB NOTHING", "X0": "* 0"}


def write(*lines, folder="."):
    """A line takes the place of the basic one with its keyword. The keyword alone removes it."""
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "box.sh").write_text(BOX)
    Path(folder, "box.sh").chmod(0o755)
    given = {line.split()[0].upper() for line in lines}
    basic = [f"{key} {value}" for key, value in BASE.items() if key not in given]
    path = Path(folder, "param.txt")
    path.write_text("\n".join([*basic, *(line for line in lines if line not in BASE)]), "utf-8")
    return path


def run(path, *more):
    return dfo("run", path, "--solver", "compass", *more)


def test_a_file_runs_and_writes_its_history_and_solution():
    more = "max_bb_eval 14 # few", "Seed 7", "history_file h.txt", "SOLUTION_FILE 'best point.txt'"
    tuning = "DISPLAY_STATS BBE ( SOL ) OBJ", "DIRECTION_TYPE ORTHO 2N", "direction_type single"
    path = write(*more, *tuning, "FIXED_VARIABLE 2 8", "% a comment's end", folder="problem")
    run(path, "--maxfev", 2)
    outcome = run(path, "--json")
    assert outcome.json["x"] == {"x0": 2, "x1": 0, "x2": 8}
    assert outcome.json["outputs"] == {"obj": 1, "c0": 0, "extra0": 8}
    assert outcome.err.count("DIRECTION_TYPE") == 1
    assert "tune NOMAD or its display: DISPLAY_STATS, DIRECTION_TYPE." in outcome.err
    assert Path("problem/best point.7.txt").read_text() == "2 0 8 1 0 8\n"
    history = np.loadtxt("problem/h.7.txt")
    a, b, c = np.array(calls()).T
    values = np.where(b > 0.5, np.nan, [(a - 3) ** 2 + b**2, a - 2, c])
    np.testing.assert_equal(history, np.vstack([a, b, c, values]).T)
    assert history.shape == (14, 6)


@pytest.mark.parametrize(
    ("lines", "names"),
    [
        (["SOLUTION_FILE s.txt"], {"s.txt"}),
        (["SOLUTION_FILE s.txt", "HISTORY_FILE h"], {"s.0.txt", "h.0"}),
        (["HISTORY_FILE h.txt", "ADD_SEED_TO_FILE_NAMES no"], {"h.txt"}),
    ],
)
def test_the_seed_goes_into_file_names_as_in_nomad(lines, names):
    run(write(*lines), "--maxfev", 1)
    assert {path.name for path in Path().glob("[sh]*")} == names


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (
            ["LOWER_BOUND 0-1 -5.0", "LOWER_BOUND 2 0", "UPPER_BOUND (8 - +INF)"],
            {"bounds": [(-5, 8), (-5, INF), (0, INF)]},
        ),
        (
            ["lower_bound * -1", "lower_bound [ - -inf NaN ]", "UPPER_BOUND(1 2 3)#end"],
            {"bounds": [(-1, 1), (-INF, 2), (-INF, 3)]},
        ),
        (
            ["BB_INPUT_TYPE (r I b)", "GRANULARITY ( 0.5 2 - )"],
            {
                "integrality": [False, True, True],
                "granularity": [0.5, 2, 0],
                "bounds": [(-INF, INF), (-INF, INF), (0, 1)],
            },
        ),
        (["BB_INPUT_TYPE *I", "BB_INPUT_TYPE 1 R"], {"integrality": [True, False, True]}),
        (["X0 (1 2 3)", "FIXED_VARIABLE 1-2"], {"bounds": [(-INF, INF), (2, 2), (3, 3)]}),
        (["FIXED_VARIABLE ( 4 - - )"], {"bounds": [(4, 4), (-INF, INF), (-INF, INF)]}),
        (["MAX_BB_EVAL 90", "MAX_EVAL 40", "MAX_TIME 5"], {"maxfev": 40, "maxtime": 5}),
        (["MAX_BB_EVAL +INF", "MAX_BLOCK_EVAL 5", "BB_MAX_BLOCK_SIZE 4"], {"maxfev": 20}),
        (["LH_EVAL 10", "MAX_ITERATIONS 3", "SEED -1"], {"maxfev": 10, "maxiter": 3}),
        (["NB_THREADS_PARALLEL_EVAL 4", "SEED 12"], {"workers": 4, "seed": 12}),
        (["F_TARGET -2.5", "H_MIN 0.01"], {"target": -2.5, "feasibility_tol": 0.01}),
        (["STOP_IF_FEASIBLE y"], {"target": INF}),
        (["INITIAL_FRAME_SIZE 2", "MIN_FRAME_SIZE * 1e-3"], {"x_scale": [2, 2, 2], "tol": 5e-4}),
        (
            ["LOWER_BOUND * 0", "UPPER_BOUND * 40", "INITIAL_FRAME_SIZE ( r0.5 - 1 )"],
            {"x_scale": [20, 4, 1], "bounds": [(0, 40)] * 3},
        ),
        (["REJECT_UNKNOWN_PARAMETERS no", "MY_OWN 1", "USE_IBEX no"], {}),
    ],
)
def test_keywords_become_the_solvers(lines, expected):
    np.testing.assert_equal(Study(write(*lines)).options, {"bounds": [(-INF, INF)] * 3} | expected)


def test_the_last_frame_size_ends_the_run():
    result = run(write("X0 ( 2 0 0 )", "FIXED_VARIABLE 1-2", "MIN_FRAME_SIZE 0.1"), "--json").json
    assert result["status"] == "CONVERGED"
    assert min(abs(point[0] - 2) for point in calls()[1:]) == 0.125


@pytest.mark.parametrize(
    ("lines", "starts", "note"),
    [
        (["X0 * 1", "X0 0 5", "X0 1 * 7", "X0 1 0 -5"], [[5, 1, 1], [-5, 7, 7]], ""),
        (["X0 (1 2 3)", "X0 (4 5 6)"], [[1, 2, 3], [4, 5, 6]], ""),
        (["X0 0 ( 1 2 3 )"], [[1, 2, 3]], ""),
        (["X0 points"], [[1, 2, 3e-2], [4, 5, 6]], ""),
        (["X0 * 0", "X0 points", "FIXED_VARIABLE 2 0"], [[0, 0, 0], [1, 2, 0], [4, 5, 0]], "moved"),
        (["X0 * 0", "X0 1 ( 2.4 - 1 )", "BB_INPUT_TYPE * I"], [[0, 0, 0], [2, 0, 1]], ""),
        (
            ["X0", "LOWER_BOUND * 0", "UPPER_BOUND (4 1 7)", "GRANULARITY 2 3"],
            [[2, 0.5, 3]],
            "middle",
        ),
    ],
)
def test_the_start_in_its_forms(lines, starts, note):
    Path("points").write_text("1\r\n2\t3e-2\r\n( 4 5 6 )\r\n", "utf-16")
    study = Study(write(*lines))
    further = [x for entry in study.options.get("reuse", ()) for x in entry.points.tolist()]
    assert [study.x0.tolist(), *further] == starts
    assert [note in text for text in study._setup.notes] == [True] * bool(note)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_latin_hypercube_has_one_point_in_each_slice_of_each_range(seed):
    box = "LOWER_BOUND ( -8 0 - )", "UPPER_BOUND ( 8 7 - )", "BB_INPUT_TYPE 1 I"
    path = write(*box, "LH_SEARCH 8 2", f"SEED {seed}")
    (starts,), (again,) = (Study(path).options["reuse"] for _ in range(2))
    real, whole, unbounded = starts.points.T
    assert sorted((real + 8) // 2) == sorted(whole) == list(range(8))
    assert ((real + 8) // 2 != whole).any()
    assert not unbounded.any()
    np.testing.assert_equal(starts.points, again.points)
    assert "reuse" not in Study(write(*box, "LH_SEARCH 0 5")).options


CACHE = """CACHE_HITS 2
BB_OUTPUT_TYPE OBJ PB BBO_UNDEFINED
(  1   0 0 ) BB_EVAL_OK ( 4 -1 0 ) SURROGATE_EVAL_OK ( 5 -2 0 )
(  3   0 1 ) BB_EVAL_OK ( 0 1 1 ) SURROGATE_EVAL_NOT_STARTED ( )
(  0   1 0 ) BB_EVAL_ERROR ( no mesh (code 3) ) SURROGATE_EVAL_NOT_STARTED ( )
( -1   0 0 ) BB_EVAL_NOT_STARTED ( ) SURROGATE_EVAL_OK ( 3 -3 0 )
( 1.5  0 7 ) EVAL_OK ( 2.25 -5e-1 7 )
"""


def cached(*lines):
    """The study, and the cache's points with their objectives. A failure's is `None`."""
    study = Study(write("CACHE_FILE cache.txt", *lines))
    points, values = study._dfo_reuse(*study.options["reuse"])
    pairs = zip(points.tolist(), values, strict=True)
    return study, [(x, getattr(value, "objective", None)) for x, value in pairs]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_cache_gives_the_evaluations_of_the_program_that_is_optimised(encoding):
    Path("cache.txt").write_text(CACHE, encoding, newline="\r\n")
    rows = [([1, 0, 0], 4), ([3, 0, 1], 0), ([0, 1, 0], None), ([1.5, 0, 7], 2.25)]
    assert cached()[1] == rows
    surrogate = "SURROGATE_EXE box.sh", "EVAL_SURROGATE_OPTIMIZATION yes"
    assert cached(*surrogate)[1] == [([1, 0, 0], 5), ([-1, 0, 0], 3)]


@pytest.mark.parametrize(
    ("lines", "start"),
    [
        ([], [1.5, 0, 7]),
        (["UPPER_BOUND 2 5"], [1, 0, 0]),
        (["FIXED_VARIABLE 2 1"], [3, 0, 1]),
        (["FIXED_VARIABLE 1-2"], [1.5, 0, 7]),
    ],
)
def test_without_x0_the_start_is_the_best_cached_point_that_is_allowed(lines, start):
    Path("cache.txt").write_text(CACHE)
    assert cached("X0", *lines)[0].x0.tolist() == start


def test_in_a_rerun_the_cached_points_count_in_the_budget():
    Path("cache.txt").write_text(CACHE)
    assert cached("MAX_BB_EVAL 9")[0].options["maxfev"] == 9
    assert cached("MAX_BB_EVAL 9", "USE_CACHE_FILE_FOR_RERUN yes")[0].options["maxfev"] == 5


def test_the_journal_of_another_file_serves_as_a_cache():
    found = run(write("MAX_BB_EVAL 9"), "--json", "--journal", "cache.txt").json
    study, rows = cached("X0")
    assert study.x0.tolist() == list(found["x"].values())
    assert [tuple(x) for x, _ in rows] == calls()
    with pytest.raises(ValueError, match="another DIMENSION or BB_OUTPUT_TYPE"):
        cached("BB_OUTPUT_TYPE PB OBJ NOTHING")


@pytest.mark.parametrize(("contents", "note"), [(None, "does not exist"), (b"\3\0\0\0", "binary")])
def test_a_run_goes_on_without_a_missing_or_binary_cache(contents, note):
    if contents:
        Path("cache.txt").write_bytes(contents)
    outcome = run(write("CACHE_FILE cache.txt"), "--maxfev", 1)
    assert (outcome.status, note in outcome.err) == (0, True)
    assert Path("cache.txt").exists() == bool(contents)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("OBJ PB", "PB OBJ", "line 2: has the outputs PB OBJ BBO_UNDEFINED, not OBJ PB NOTHING"),
        ("3   0 1", "3 0", "line 4: has 2 variables, not 3"),
        ("3   0 1", "3 0 -", "line 4: has a variable that is no finite number"),
        ("0 1 1", "0 1", "line 4: has 2 outputs, not 3"),
        ("0 1 1", "0,5 1 1", "line 4: '0,5' is not a number"),
        ("-1 7 )", "-1", "line 7: has no outputs in parentheses"),
    ],
)
def test_a_fault_in_a_cache_is_named_by_its_line(old, new, expected):
    Path("cache.txt").write_text(CACHE.replace(old, new))
    assert f"CACHE_FILE: cache.txt: {expected}" in run(write("CACHE_FILE cache.txt")).error
    assert calls() == []


def test_a_cache_is_never_written_to():
    Path("cache.txt").write_text(CACHE)
    assert (
        "cannot be written" in run(write("CACHE_FILE cache.txt", "SOLUTION_FILE cache.txt")).error
    )


@pytest.mark.parametrize(
    "lines",
    [
        ['BB_EXE "$sh box.sh"'],
        ["BB_EXE '$sh $-e  box.sh ' # quoted"],
        ["BB_EXE $sh box.sh"],
        ['BB_EXE "$../problem/box.sh"'],
        ["BB_EXE problem/box.sh"],
        ["BB_EXE $HERE/problem/box.sh"],
        ['BB_EXE "$A=1 $$HERE/problem/box.sh"'],
        ["BB_EXE bare.sh"],
        ['BB_EXE "bare.sh $quiet"', "BB_REDIRECTION no", "TMP_DIR $."],
        ["BB_EXE", "SURROGATE_EXE box.sh", "EVAL_SURROGATE_OPTIMIZATION yes"],
    ],
    ids=str,
)
def test_the_program_in_its_forms(lines, monkeypatch):
    """The script without a first line needs the problem's folder as its current one."""
    monkeypatch.setenv("HERE", str(Path.cwd()))
    path = write(*lines, folder="problem")
    Path("problem/bare.sh").write_text(
        "if [ $2 ]; then ./box.sh $2 > $2.output; else ./box.sh $1; fi"
    )
    Path("problem/bare.sh").chmod(0o755)
    assert Study(path).evaluate([1, -2, 5]) == {"obj": 8, "c0": -1, "extra0": 5}


def test_workers_that_share_a_work_file_are_warned_of():
    path = write("NB_THREADS_PARALLEL_EVAL 2", "MAX_BB_EVAL 1", "HISTORY_FILE h.txt")
    assert "warning" not in run(path).err
    Path("box.sh").write_text(f"{BOX}echo > mesh.tmp")
    assert "writes mesh.tmp in a folder that all workers" in run(path, "--journal", "new").err


@pytest.mark.parametrize(
    ("printed", "reason"), [("1,5 2 3", "'1,5' is not one number"), ("-1e10", "printed 1 value")]
)
def test_output_that_cannot_be_read_is_a_failed_point(printed, reason):
    path = write()
    Path("box.sh").write_text(BOX.replace("exit 1", f'{{ print "{printed}"; exit }}'))
    outcome = run(path)
    assert (outcome.status, "obj = 1 and is feasible" in outcome.out) == (0, True)
    assert reason in outcome.out
    assert Path("param.runs/failed-1/dfo_stdout.txt").read_text() == f"{printed}\n"


@pytest.mark.parametrize("more", ["0.25", "7 8 9", "1\\n2 3"])
def test_a_first_line_with_all_values_wins_over_later_numbers(more):
    path = write()
    Path("box.sh").write_text(f"{BOX}printf '{more}'")
    assert Study(path).evaluate([1, -2, 5]) == {"obj": 8, "c0": -1, "extra0": 5}


def test_a_constraint_at_minus_infinity_is_met():
    path = write()
    Path("box.sh").write_text(BOX.replace("$1 - 2,", '($1 < 1.5 ? "-inf" : $1 - 2),'))
    assert run(path, "--json").json["x"]["x0"] == 2


@pytest.mark.parametrize("centre", [0.7, 30])
def test_a_start_without_an_objective_is_led_across_its_extreme_barrier(centre):
    """Only a thin slab is feasible, which a blind search would take long to find."""
    path = write("BB_OUTPUT_TYPE OBJ EB NOTHING", "MAX_BB_EVAL 60")
    away = f"a = $1 - $2 + $3 - {centre}; c = (a < 0 ? -a : a) - {centre / 20}"
    Path("box.sh").write_text(
        f"""#!/bin/sh\nawk '{{ {away}; print (c > 0 ? "inf" : a), c, 0 }}' $1"""
    )
    found = run(path, "--json").json
    assert abs(found["fun"]) <= centre / 20
    assert run(path, "--json").json == found


def test_a_start_that_fails_within_its_barrier_is_still_an_error():
    path = write("BB_OUTPUT_TYPE OBJ EB NOTHING")
    Path("box.sh").write_text("#!/bin/sh\necho inf -1 0")
    assert "the start fails" in run(path).error


def test_the_keywords_of_nomad_4_6_are_known():
    path = write("ADS_OPTIMIZATION yes", "MADSPIP_OPTIMIZATION_BRHOBETA_RHO 5", "MAX_BB_EVAL 1")
    assert "ADS_OPTIMIZATION, MADSPIP_OPTIMIZATION_BRHOBETA_RHO" in run(path).err
    assert "categorical variables" in run(write("CAT_GROUP 0")).error
    path = write("X0 * 0.5", "SOLUTION_FILE s", "SOLUTION_FILE_FEAS_ONLY no", "MAX_BB_EVAL 1")
    Path("box.sh").write_text("#!/bin/sh\necho 4 1 0")
    run(path, "--journal", "new")
    assert Path("s").read_text().split() == "0.5 0.5 0.5 4 1 0".split()  # noqa: SIM905


def test_a_program_that_needs_the_callers_folder_is_told_how_to_get_it():
    path = write(folder="problem")
    Path("problem/box.sh").write_text("#!/bin/sh\ncat problem/data.txt")
    Path("problem/data.txt").write_text("1 -1 0")
    assert "its path from the current folder in BB_EXE" in run(path).error
    path.write_text(path.read_text().replace("box.sh", "problem/box.sh"))
    assert run(path, "--json", "--maxfev", 1).json["fun"] == 1


def test_the_objective_beyond_an_extreme_barrier_is_void():
    run(write("BB_OUTPUT_TYPE obj eb -", "X0 ( 2 0 0 )"), "--maxfev", 2)
    report = dfo("report", "param.txt").out
    assert "obj = 1 and is feasible (evaluation 1 of 2)" in report
    assert Study("param.txt")._dfo_barriers.tolist() == [True]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("LOWER_BOUNDS * 0", "line 5: LOWER_BOUNDS: unknown keyword. Did you mean 'LOWER_BOUND'?"),
        ("BB_OUTPUT_TYPE PB PB", "BB_OUTPUT_TYPE: has 0 objectives"),
        ("BB_OUTPUT_TYPE OBJ CSTRR", "Did you mean 'CSTR'?"),
        ("BB_INPUT_TYPE ( R C R )", "categorical variables are not supported"),
        ("PERIODIC_VARIABLE 0", "periodic variables. That changes the problem"),
        ("DISCO_MADS_OPTIMIZATION true", "is not supported"),
        ("BB_INPUT_INCLUDE_SEED yes", "is not supported"),
        ("DIMENSION", "DIMENSION: is missing"),
        ("DIMENSION 1000000000", "from 1 to 1000"),
        ("BB_EXE", "BB_EXE: is missing"),
        ("BB_EXE box.exe", "does not exist. Did you mean 'box.sh'?"),
        ("BB_EXE box.sh box.sh", "several programs"),
        ('BB_EXE "box.sh $| $tail"', "needs a shell"),
        ('BB_EXE "box.sh', "a quote is not closed"),
        ("X0", "X0: is missing, and x0 lacks a bound"),
        ('BB_EXE "$sh boxes.sh"', "BB_EXE: boxes.sh does not exist. Did you mean 'box.sh'?"),
        ("X0 ( 1 2 )", "has 2 values, but DIMENSION is 3"),
        ("X0 ( 1 2 3", "not closed"),
        ("X0 1 2 3", "X0: gives no start"),
        ("X0 ( 1,5 2 3 )", "decimal point"),
        ("X0 box.s", "the file box.s does not exist. Did you mean 'box.sh'?"),
        ("LOWER_BOUND * 1", "X0: x0 is 0, which is not between its bounds, 1 and inf"),
        ("LOWER_BOUND 1-3 0", "'1-3' is no index or range of indices from 0 to 2"),
        ("LOWER_BOUND -1", "takes 3 values in parentheses"),
        ("GRANULARITY * -1", "must be positive"),
        ("MIN_FRAME_SIZE r0.1", "needs both bounds"),
        ("LH_SEARCH 8", "takes two numbers"),
        ("LH_SEARCH 1e9 0", "must be a whole number from 0 to"),
        ("MAX_BB_EVAL 1.5", "must be a whole number"),
        ("MAX_BB_EVAL", "has no value"),
        ("SEED 1\nSEED 2", "line 6: SEED: was given already, on line 5"),
        ("STOP_IF_FEASIBLE maybe", "must be yes or no"),
        ("SOLUTION_FILE param.txt", "cannot be written"),
        ("HISTORY_FILE out/h.txt", "its folder does not exist"),
    ],
)
def test_a_fault_is_named_before_any_evaluation(line, expected):
    error = run(write(line)).error
    assert error.startswith("dfo: param.txt: ")
    assert expected in error
    assert calls() == []


@QUICK
@given(
    st.lists(st.none() | st.floats(-1e300, 0), min_size=3, max_size=3),
    st.lists(st.sampled_from([" ", "\t", "  "]), min_size=2, max_size=2),
    st.sampled_from([str.upper, str.lower, str.title]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", " # ) note\n\n"]),
    st.booleans(),
)
def test_every_spelling_of_bounds_reads_back_exactly(bounds, gaps, case, encoding, end, by_index):
    words = ["-" if bound is None else repr(bound) for bound in bounds]
    values = (
        [f"{i}{gaps[0]}{w}" for i, w in enumerate(words)]
        if by_index
        else [f"({gaps[0].join(words)})"]
    )
    path = write(*(case(f"lower_bound{gaps[1]}{value}") for value in values))
    path.write_bytes((path.read_text() + "\n").replace("\n", end).encode(encoding))
    assert Study(path).options["bounds"] == [(-INF if b is None else b, INF) for b in bounds]


KEYWORDS = [
    *BASE,
    "UPPER_BOUND",
    "GRANULARITY",
    "FIXED_VARIABLE",
    "BB_INPUT_TYPE",
    "MAX_EVAL",
    "SEED",
]
KEYWORDS += ["INITIAL_MESH_SIZE", "MIN_FRAME_SIZE", "F_TARGET", "H_MIN", "HISTORY_FILE", "TMP_DIR"]
KEYWORDS += ["CACHE_FILE", "LH_SEARCH"]
WORDS = [*"()[]*-$#\"'/RB012", "0-2", "-1", "1e999", "nan", "r1", "r", "''", "OBJ", "²", "9" * 5000]


@settings(QUICK, max_examples=400)
@given(
    st.sampled_from(KEYWORDS), st.lists(st.sampled_from(WORDS) | st.text(max_size=2), max_size=5)
)
def test_any_line_is_read_or_refused_by_its_keyword(keyword, words):
    try:
        study = Study(write(" ".join([keyword, *words])))
    except ValueError as error:
        message = str(error)
    else:
        pairs = zip(study.x0, study.options["bounds"], strict=True)
        assert all(math.isfinite(x) and low <= x <= high for x, (low, high) in pairs)
        return
    assert message.startswith(
        (
            "param.txt: line ",
            "param.txt: X0",
            "param.txt: is not a text",
            "param.txt: LOWER",
            "param.txt: FIXED",
            f"param.txt: {keyword}",
        )
    )
