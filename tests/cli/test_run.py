"""`hdsa run` and `hdsa status`."""

import json
import os
import signal
import subprocess
import sys

import pytest

from hdsa_dolfinx.cli import main
from support.programs import is_running, until, write_study


@pytest.fixture(autouse=True)
def restore_the_interpreter(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "argv", sys.argv.copy())


def arguments(study, *more):
    return ["run", str(study), "--out", str(study.parent / "out"), "--no-pictures", *more]


def status(folder, capsys):
    capsys.readouterr()
    assert main(["status", str(folder / "out")]) == 0
    return [line.split() for line in capsys.readouterr().out.splitlines()[1:]]


def test_a_study_runs_resumes_and_prints_its_answer(comm, shared_path, capsys):
    study = write_study(shared_path, "case $PWD in *2) exit 7; esac", more="bounds = (0, 1.8)")
    assert main(arguments(study, "--runs", "1")) == 0
    printed = capsys.readouterr().out
    assert main(arguments(study, "--runs", "3")) == 0
    history = json.loads((shared_path / "out/summary.json").read_text())["update"]["history"]
    first, failed, last = (run["objective"] for run in history)
    assert failed is None and last < first
    rows = status(shared_path, capsys)
    if comm.rank > 0:
        assert (printed, rows) == ("", [])
        return
    assert "      1  1.8  " in printed and "report.html" in printed
    assert [row[:2] for row in rows] == [["1", "done"], ["2", "failed"], ["3", "best"]]
    assert float(rows[2][2]) == pytest.approx(last) and rows[2][-1] == "job-003"
    assert rows[1][-2:] == ["status", "7"]


@pytest.mark.serial
def test_a_run_outlives_a_killed_command_and_is_not_repeated(tmp_path, capsys):
    gate = "echo $$ >../../pid; until [ -e ../../open ]; do sleep 0.1; done; echo ran >>../../count"
    command = arguments(write_study(tmp_path, gate), "--runs", "1")
    with subprocess.Popen([sys.executable, "-m", "hdsa_dolfinx", *command]) as first:
        until((tmp_path / "pid").exists)
        os.kill(first.pid, signal.SIGKILL)
    assert is_running(int(until((tmp_path / "pid").read_text)))
    assert status(tmp_path, capsys) == [["running", "job-001"]]
    (tmp_path / "open").touch()
    assert main(command) == 0
    assert (tmp_path / "count").read_text() == "ran\n"
    next((tmp_path / "out").glob("run-*")).unlink()
    assert [row[0] for row in status(tmp_path, capsys)] == ["deleted"]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("more", "flags", "message"),
    [
        ("del problem", [], "must define `problem`"),
        ("model = problem", [], "must define `model`"),
        ("loop_options = {'bound': 1}", [], "has 'bound', but takes runs, "),
        ("open('no-such-mesh')", [], "study.py, line 7: [Errno 2]"),
        ("1 / 0", [], 'study.py", line 7'),
        ("", ["--runs", "0"], "--runs"),
    ],
)
def test_a_mistake_is_named_before_any_run(tmp_path, capsys, more, flags, message):
    assert main(arguments(write_study(tmp_path, more=more), *flags)) == 1
    assert message in capsys.readouterr().err
    assert main(["status", str(tmp_path / "out")]) == 1
    assert "is no folder" in capsys.readouterr().err
