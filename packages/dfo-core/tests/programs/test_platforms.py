"""The logic for Windows, as far as Linux can show it."""

import os
import stat
import subprocess
import sys

import pytest

from dfo_core._programs import platforms
from dfo_core._programs.launcher import Launcher, Step, Task
from dfo_core._programs.paths import find_program


@pytest.fixture
def _windows(monkeypatch):
    monkeypatch.setattr(platforms, "IS_WINDOWS", True)
    monkeypatch.setenv("PATHEXT", ".EXE;.BAT")


@pytest.mark.usefixtures("_windows")
def test_the_suffix_makes_a_program_and_may_be_left_out(tmp_path):
    for name in ("solve.EXE", "mesh.bat", "notes.txt"):
        (tmp_path / name).write_bytes(b"MZ\0")
    assert find_program("solve", str(tmp_path)) == str(tmp_path / "solve.EXE")
    assert find_program("./mesh.bat", str(tmp_path)) == str(tmp_path / "mesh.bat")
    assert find_program("python3", str(tmp_path)) == sys.executable
    with pytest.raises(ValueError, match="suffix in PATHEXT"):
        find_program("notes.txt", str(tmp_path))


@pytest.mark.usefixtures("_windows")
def test_a_hint_has_double_quotes():
    assert (
        platforms.command_line([r"C:\My Tools\python.exe", "-m"]) == r'"C:\My Tools\python.exe" -m'
    )


def test_a_program_in_the_scratch_folder_is_started_by_its_full_path(monkeypatch):
    def start_as_windows_does(argv, *, start=subprocess.Popen, **keywords):
        return start([os.path.abspath(argv[0]), *argv[1:]], **keywords)

    monkeypatch.setattr(subprocess, "Popen", start_as_windows_does)
    task = Task([Step(["./deck"])], {"deck": b"#!/bin/sh\necho 7"}, [], executables=["deck"])
    assert Launcher().run(task)[0] == b"7\n"


def test_a_folder_with_read_only_files_is_removed_and_what_it_links_to_is_left(
    tmp_path, monkeypatch
):
    def unlink_as_windows_does(path, *, dir_fd=None, unlink=os.unlink):
        if not os.stat(path, dir_fd=dir_fd, follow_symlinks=False).st_mode & stat.S_IWUSR:
            raise PermissionError(path)
        unlink(path, dir_fd=dir_fd)

    (tmp_path / "best" / "mesh").mkdir(parents=True)
    for path in (tmp_path / "best" / "mesh" / "part", tmp_path / "outside"):
        path.touch(0o400)
    (tmp_path / "best" / "link").symlink_to(tmp_path / "outside")
    monkeypatch.setattr(os, "unlink", unlink_as_windows_does)
    platforms.remove_folder(tmp_path / "best")
    assert [(one.name, one.stat().st_mode & 0o777) for one in tmp_path.iterdir()] == [
        ("outside", 0o400)
    ]
