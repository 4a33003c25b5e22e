import pytest

from command_line import enter


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    enter(tmp_path, monkeypatch)
    yield
    assert not list((tmp_path / "scratch").iterdir())
