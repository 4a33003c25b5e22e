"""`Command` on real programs: the protocol, paths, limits, and what is left afterwards."""

import math
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import Command, EvaluationFailed


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Each test works in an empty folder, and must leave no scratch folder and no child."""
    for name in ("work", "scratch"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    monkeypatch.setenv("PIDS", str(tmp_path / "pids"))
    monkeypatch.setattr("dfo_core._programs.launcher._SIGNAL_PAUSE", 0.0)
    children = set(psutil.Process().children())
    yield tmp_path / "scratch"
    assert not list((tmp_path / "scratch").iterdir())
    assert set(psutil.Process().children()) <= children


def shell(code, outputs="OBJ", **keywords):
    return Command(["sh", "-c", code, "sh"], outputs, **keywords)


def script(name, text, mode=0o755):
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text.encode())
    path.chmod(mode)
    return path


def noted():
    path = Path(os.environ["PIDS"])
    return list(map(int, path.read_text().split())) if path.exists() else []


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@settings(derandomize=True, database=None, deadline=None, max_examples=20)
@given(st.lists(st.floats(allow_nan=False), min_size=2, max_size=6))
def test_the_point_reaches_the_program_exactly(x):
    echoed = Command("cat", ["OBJ"] + ["PB"] * (len(x) - 1))(x)
    assert list(map(float.hex, [echoed.objective, *echoed.ineq])) == list(map(float.hex, x))


def test_further_arguments_follow_the_point_on_its_line():
    seen = Path("seen").absolute()
    assert shell(f'cp "$1" "{seen}"; echo 0')([0.1, 3.0], np.array([1e-7, -2.5]), 2**60 + 1) == 0
    assert seen.read_text() == f"0.1 3 1e-07 -2.5 {2**60 + 1}\n"


@pytest.mark.parametrize(("argument", "error"), [("fine", TypeError), (np.eye(2), ValueError)])
def test_a_further_argument_must_be_a_number_or_a_vector(argument, error):
    with pytest.raises(error, match="argument of a Command"):
        Command("cat")([1], argument)


def test_the_roles_sort_the_values():
    roles = "eb CNT_EVAL OBJ - PB EQPB CSTR EXTRA_O F NOTHING PEB STAT_AVG EB-R"
    outputs = Command("cat", roles)(range(13))
    assert outputs.objective == 2
    assert outputs.ineq.tolist() == [0, 4, 6, 8, 10, 12]
    assert outputs.eq.tolist() == [5]
    assert Command("cat", "NOTHING OBJ")([math.nan, 7]) == 7.0


def test_the_values_may_come_in_a_file_beside_the_point():
    assert shell('echo 1 2 3; echo 4.5 > "$1.output"')([0]) == 4.5


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ('echo 12; echo 4.5 > "$1.output"', "echo 12"),
        ("echo 4.5", 'echo 12; echo 4.5 > "$1.output"'),
        ("echo 4.5; echo done", "echo errors; echo 12"),
        ("echo start; echo 4.5", "echo 12; echo errors"),
    ],
)
def test_values_are_taken_only_from_where_the_first_evaluation_had_them(usual, odd):
    command = shell(f'if [ "$(cat "$1")" = 1 ]; then {odd}; else {usual}; fi')
    assert command([0]) == 4.5
    with pytest.raises(EvaluationFailed, match="values"):
        command([1])
    assert command([2]) == 4.5


@pytest.mark.parametrize(("place", "value"), [("first", 1), ("last", 2), ("file", 3)])
def test_the_place_of_the_values_can_be_given(place, value):
    assert shell('echo 1; echo log; echo 2; echo 3 > "$1.output"', values_at=place)([0]) == value


@pytest.mark.parametrize(("word", "target"), [("result", '"$0"'), ("./out", '"$0/result"')])
def test_a_work_file_left_by_a_manual_run_is_refused_unless_it_is_copied(word, target):
    script("result", "5\n"), script("out/result", "5\n")
    argv = ["sh", "-c", f'cp "$1" {target}; cat {target}', word]
    with pytest.raises(ValueError, match="result' changed while the program ran"):
        Command(argv)([7])
    assert Command(argv, files=word)([8]) == 8


def test_the_program_in_the_current_folder_comes_before_one_on_the_path(monkeypatch):
    local = script("box", "#!/bin/sh\necho 1")
    script("bin/box", "#!/bin/sh\necho 2")
    monkeypatch.setenv("PATH", str(Path("bin").absolute()), prepend=os.pathsep)
    assert Command("box")([0]) == 1
    local.chmod(0o644)
    with pytest.raises(ValueError, match="not executable"):
        Command("box")
    local.write_text("notes on the box")
    assert Command("box")([0]) == 2


@pytest.fixture
def _hangup_ends_programs():
    """A program inherits an ignored signal, as under `nohup`, but not a handler."""
    previous = signal.signal(signal.SIGHUP, lambda *_: None)
    yield
    signal.signal(signal.SIGHUP, previous)


@pytest.mark.usefixtures("_hangup_ends_programs")
@pytest.mark.parametrize(
    ("end", "runs"),
    [("kill $$", 2), ("kill -HUP $$", 2), ("kill -9 $$", 2), ("exit 143", 2), ("kill -SEGV $$", 1)],
)
def test_a_program_that_is_ended_from_outside_runs_again_and_one_that_crashes_does_not(end, runs):
    command = shell(f'echo $$ >> "$PIDS"; [ $(wc -l < "$PIDS") = 1 ] && {end}; echo 4')
    with suppress(EvaluationFailed):
        assert command([0]) == 4
    assert len(noted()) == runs


def test_no_shell_reads_the_arguments():
    word = "a b; $HOME * 'c' > d"
    code = "import sys; print(len(sys.argv[1]), len(sys.argv))"
    outputs = Command([sys.executable, "-S", "-c", code, word], "OBJ PB")([0])
    assert (outputs.objective, outputs.ineq[0]) == (len(word), 3)


def test_standard_input_is_empty():
    assert shell("wc -c", timeout=30)([0]) == 0


@pytest.mark.parametrize(
    "argv", ["box", "./box", Path("box"), ["my bin/box"], ["sh", "box"], ["env", "my bin/box"]]
)
def test_relative_paths_hold_wherever_the_call_is_made(argv, monkeypatch):
    for name in ("box", "my bin/box"):
        script(name, '#!/bin/sh\ncat "$1"')
    command = Command(argv)
    monkeypatch.chdir("..")
    assert command([2.5]) == 2.5


def test_a_word_that_happens_to_name_a_folder_is_left_alone():
    script("run/data", "4")
    argv = ["sh", "-c", '[ "$0" = run ] && cat "$1/data"', "run", "./run"]
    assert Command(argv)([0]) == 4


def test_each_evaluation_gets_its_own_copy_of_the_files():
    script("deck", "1\n"), script("mesh/nodes", "2\n"), script("in/loads", "3\n")
    outside = script("../table", "4\n").resolve()
    code = 'cat "$0" mesh/nodes in/loads table; echo 9 >> "$0"; chmod a-w . mesh'
    files = ["deck", "mesh", "in/loads", outside]
    command = Command(["sh", "-c", code, "deck"], "OBJ PB PB PB", files=files)
    for outputs in (command([0]), command([0])):
        assert [outputs.objective, *outputs.ineq] == [1, 2, 3, 4]
    assert Path("deck").read_text() == "1\n"


def test_the_whole_current_folder_can_be_copied():
    script("deck", "1\n"), script("dfo_point.txt.output", "2\n")
    assert shell("cat deck", files=".")([0]) == 1


def test_the_scratch_folders_go_where_they_are_told():
    os.mkdir("fast")
    code = f'[ "$(dirname "$PWD")" = "{Path("fast").absolute()}" ] && ls | wc -l'
    assert shell(code, scratch="fast")([0]) == 1
    assert not os.listdir("fast")


def test_a_pickled_command_serves_threads_that_write_the_same_file():
    command = pickle.loads(pickle.dumps(shell('cp "$1" mine; sleep 0.05; cat mine')))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(command, range(24))) == list(range(24))


@pytest.mark.parametrize(
    ("text", "mode", "message"),
    [
        ("#!/bin/sh\n", 0o644, "not executable"),
        ("echo 1\n", 0o755, "#! line. Add one"),
        ("#!/bin/sh\r\n", 0o755, "Windows line ends"),
        ("#!/no/such/python\n", 0o755, "interpreter '/no/such/python'"),
    ],
)
def test_a_script_that_cannot_start_is_refused_at_once(text, mode, message):
    with pytest.raises(ValueError, match=message):
        Command(script("box", text, mode))


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"argv": "./absent"}, ValueError, "'./absent' is neither on PATH nor in"),
        ({"argv": "python box.py"}, ValueError, "no shell"),
        ({"argv": "."}, ValueError, "is a folder"),
        ({"argv": []}, ValueError, "argv is empty"),
        ({"argv": ["cat", 3]}, TypeError, "argv takes strings"),
        ({"argv": ["cat", "a\0"]}, ValueError, "null character"),
        ({"outputs": "OBJ LE"}, ValueError, "'LE' is none of the roles OBJ PB"),
        ({"outputs": "PB"}, ValueError, "must have OBJ"),
        ({"outputs": 3}, TypeError, "outputs must be roles"),
        ({"timeout": 0}, ValueError, "timeout"),
        ({"timeout": "1h"}, TypeError, "timeout"),
        ({"values_at": "top"}, ValueError, "values_at must be one of"),
        ({"max_output": 0}, ValueError, "max_output"),
        ({"files": ["absent"]}, ValueError, "files: 'absent' does not exist"),
        ({"files": [".."]}, ValueError, "holds the scratch folders"),
        ({"files": ["deck", "../deck"]}, ValueError, "would both be 'deck'"),
        ({"scratch": "absent"}, ValueError, "scratch must be a folder"),
    ],
)
def test_bad_input_is_refused_by_name(keywords, error, message):
    script("deck", ""), script("../deck", "")
    with pytest.raises(error, match=message):
        Command(**{"argv": "cat", **keywords})


def test_a_program_that_has_vanished_is_an_error_and_no_failed_point():
    command = Command(script("box", "#!/bin/sh\n"))
    os.remove("box")
    with pytest.raises(FileNotFoundError, match="box"):
        command([0])


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("echo 1; echo no mesh >&2; exit 3", "status 3. Its standard error: no mesh"),
        ("echo no mesh; exit 1", "status 1. Its standard output: no mesh"),
        ("echo 1; kill -9 $$", "killed by signal 9"),
        ("echo 1; kill 0", "killed by signal 15"),
        ("echo no licence >&2", "printed nothing. Its standard error: no licence"),
        ("(echo cause; seq 99999; echo end) >&2; false", r"cause .{,2000} \.\.\. .{,2000} end$"),
    ],
)
def test_a_failure_says_why(code, message):
    with pytest.raises(EvaluationFailed, match=message):
        shell(code)([0])


@pytest.mark.parametrize(
    ("code", "place"),
    [
        ("yes 1", "standard output"),
        ("echo 1; yes >&2", "standard error"),
        ("printf %01001d 1", "standard output"),
        ('printf %01001d 1 > "$1.output"', "its file"),
    ],
)
def test_output_beyond_the_cap_is_a_failure_and_is_never_read(code, place):
    with pytest.raises(EvaluationFailed, match=f"max_output=1000 bytes to {place}"):
        shell(code, max_output=1000)([0])


def test_output_up_to_the_cap_is_read():
    assert shell("printf %01000d 1", max_output=1000)([0]) == 1
    assert shell("yes log | head -c 1000000 | tee /dev/stderr; echo 2")([0]) == 2


# A child; one in a new session; an orphan in a new session; an orphan without the environment.
FAMILY = """
sleep 60 {0} & echo $! >> "$PIDS"
"{1}" -S -c 'import os; os.setsid(); os.execve("/bin/sleep", ["sleep", "60"], os.environ)' {0} &
echo $! >> "$PIDS"
"{1}" -S -c 'import subprocess as s
print(s.Popen(["sleep", "60"], stdout=s.DEVNULL, start_new_session=True).pid)' >> "$PIDS" {2}
(env -i /bin/sleep 60 {0} & echo $! >> "$PIDS")
echo $$ >> "$PIDS"
"""
HOLDING_PIPES = FAMILY.format("", sys.executable, "")
DETACHED = FAMILY.format(">/dev/null 2>&1", sys.executable, "2>/dev/null")


def assert_family_is_gone():
    assert len(noted()) == 5
    assert not list(filter(is_running, noted()))


@pytest.mark.parametrize("is_denied", [False, True])
def test_the_family_is_ended_where_environments_are_hidden_as_on_macos(monkeypatch, is_denied):
    def hidden(process):
        if is_denied:
            raise psutil.AccessDenied(process.pid)
        return {}

    monkeypatch.setattr(psutil.Process, "environ", hidden)
    monkeypatch.setattr("dfo_core._programs.process_tree._LOADING_STATES", ())
    waiting = 'while [ ! -e "$PIDS.stranger" ]; do sleep 0.01; done'
    with ThreadPoolExecutor() as threads:
        running = threads.submit(shell(f"{DETACHED} {waiting}; echo 1", timeout=60), [0])
        while not Path(os.environ["PIDS"]).exists():
            time.sleep(0.01)
        with subprocess.Popen(["sleep", "60"], start_new_session=True) as stranger:
            Path(os.environ["PIDS"] + ".stranger").touch()
            assert (running.result(), stranger.poll()) == (1, None)
            stranger.kill()
    assert_family_is_gone()


def test_the_time_limit_kills_the_whole_tree_even_if_it_resists():
    code = f'trap "" TERM; echo 1; echo meshing >&2; {HOLDING_PIPES} wait'
    with pytest.raises(EvaluationFailed, match=r"timed out after 1 s.*meshing"):
        shell(code, timeout=1)([0])
    assert_family_is_gone()


def test_a_program_gets_notice_before_it_is_killed():
    code = 'trap "echo licence returned >&2" TERM; exec >&-; sleep 60 & wait; sleep 0'
    with pytest.raises(EvaluationFailed, match=r"timed out.*licence returned"):
        shell(code, timeout=0.3)([0])


@pytest.mark.parametrize("family", [HOLDING_PIPES, DETACHED], ids=["holding pipes", "detached"])
def test_children_neither_hold_up_nor_outlive_a_success(family):
    assert shell(f"{family} echo 1.5")([0]) == 1.5
    assert_family_is_gone()


def test_a_child_may_finish_the_output_just_after_the_program_ends():
    assert shell("printf 1.5; (sleep 0.1; echo e3) &")([0]) == 1500


def test_a_number_that_a_child_left_unfinished_is_not_read():
    with pytest.raises(EvaluationFailed, match="unfinished"):
        shell("printf 1.5; (sleep 60; echo e3) &")([0])


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_when_python_is_interrupted_or_killed(signal_number, scratch):
    code = (
        "import pickle, signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "pickle.load(sys.stdin.buffer)([0])"
    )
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as python:
        python.stdin.write(pickle.dumps(shell(f"{HOLDING_PIPES} wait", scratch=scratch)))
        python.stdin.flush()
        wait_until(lambda: len(noted()) == 5)
        python.send_signal(signal_number)
        _, stderr = python.communicate()
    if signal_number == signal.SIGINT:
        assert stderr.endswith(b"KeyboardInterrupt\n")
    else:
        wait_until(lambda: not list(scratch.iterdir()))
    assert_family_is_gone()
