"""Long work shows itself on a terminal, and nowhere else."""

import io
import sys

import pytest

from harq_gym import _progress
from harq_gym.baselines import solve


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def stderr(monkeypatch):
    def install(stream, patience=0):
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(_progress, "PATIENCE", patience)
        return stream

    return install


@pytest.mark.slow
def test_a_solver_shows_progress_on_a_terminal(stderr):
    screen = stderr(Terminal())
    solve("threshold", 7.77, max_attempts=3)
    assert "Optimising powers, M = 3, F = 2" in screen.getvalue()
    assert sys.stderr is screen


@pytest.mark.slow
def test_a_solver_writes_nothing_to_a_file(stderr):
    log = stderr(io.StringIO())
    solve("threshold", 7.78, max_attempts=3)
    assert log.getvalue() == ""


def test_quick_work_stays_quiet(stderr):
    screen = stderr(Terminal(), patience=600)
    assert _progress.each("Squaring", lambda x: x * x, [2, 3]) == [4, 9]
    assert screen.getvalue() == ""


def test_an_activity_joins_the_open_bar_and_leaves_it_after_an_error(stderr):
    screen = stderr(Terminal(), patience=600)
    with _progress.progress_bar("Outer", 1):
        with pytest.raises(KeyError), _progress.activity("[inner]"):
            raise KeyError
        assert "[inner]" in screen.getvalue()
        seen = len(screen.getvalue())
    assert "Outer" in screen.getvalue()[seen:]
    assert "[inner]" not in screen.getvalue()[seen:]
