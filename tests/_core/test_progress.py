import io
import logging
import sys
import time

import pytest

from hdsa_dolfinx._core import progress
from hdsa_dolfinx._core.events import event


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.delenv("HDSA_PROGRESS", raising=False)
    for name in ("BAR_DELAY", "REDRAW", "LINE_DELAY"):
        monkeypatch.setattr(progress, name, 0.02)


def work():
    with event("Test", "Outer"):
        progress.advance(1, 4)
        for _ in range(40):
            with event("Test", "Inner {0}"):
                progress.advance(9, 9)
                time.sleep(0.01)


def test_a_log_gets_a_few_lines_from_rank_0(comm, capsys, impatient):
    work()
    lines = capsys.readouterr().err.splitlines()
    if comm.rank > 0:
        assert not lines
    else:
        assert 2 <= len(lines) <= 6 and lines[-1].startswith("Outer: done in ")
        assert all(line.startswith("Outer: ") for line in lines)


@pytest.mark.serial
def test_a_terminal_gets_one_bar_of_the_outermost_stage(monkeypatch, impatient):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    work()
    shown = terminal.getvalue()
    assert "1/4" in shown and "Inner {0}" in shown and "9/9" not in shown and "\n" not in shown


def test_short_calls_and_the_switch_show_nothing(capsys, monkeypatch):
    work()
    monkeypatch.setattr(progress, "LINE_DELAY", 0.02)
    monkeypatch.setenv("HDSA_PROGRESS", "0")
    work()
    progress.say("Run 1")
    assert tuple(capsys.readouterr()) == ("", "")


def test_the_logger_hears_of_the_outermost_stage_alone(caplog, capsys):
    with caplog.at_level(logging.INFO, "hdsa_dolfinx"):
        with pytest.raises(ZeroDivisionError), event("Test", "Failing"):
            raise ZeroDivisionError
        work()
        progress.say("Run 1")
    assert caplog.messages == ["Failing", "Outer", "Run 1"] and not capsys.readouterr().err
