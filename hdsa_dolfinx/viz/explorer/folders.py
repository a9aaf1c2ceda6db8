"""Open a folder of results, or follow a loop's folder as it changes."""

import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx.io.archive import ArchiveReader, history, study
from hdsa_dolfinx.io.archive import answer as answers
from hdsa_dolfinx.io.archive import survey as surveys
from hdsa_dolfinx.io.archive.answer import LATEST, Answer, answer_of, load_answer
from hdsa_dolfinx.io.archive.history import Record, load_history
from hdsa_dolfinx.io.folder import SUMMARY, VALUES, listed_files
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.viz.explorer.source import Source

type Stamps = dict[Path, tuple[int, int, int]]

_OF_A_RESULT = (answers.FILE_NAME, study.FILE_NAME, surveys.FILE_NAME)
_RUNS, _REQUEST = "run-*.hdsa", "request.hdsa"
_DEPTH = 2


def open_folder(path: Path, wait: bool = False) -> Source:
    """Return the source for a folder, or for the file of a survey or an answer.

    An empty folder is followed until something appears in it. With ``wait``, any folder is.
    """
    if path.is_file():
        if path.name == answers.FILE_NAME:
            return _result(path.parent)
        return Source(survey=surveys.load_survey(path, MPI.COMM_SELF))
    follower = Follower(path, wait)
    source = follower.read()
    if wait or follower.has_found:
        return source
    advice = "To follow a loop that has not started, pass --wait, or wait=True in Python."
    if not path.exists():
        raise FileNotFoundError(f"There is no folder {path}. {advice}")
    if any(path.glob("[!.]*")):
        raise ValueError(
            f"{path} holds no survey and no prior, no answer and no loop. Write them with "
            f"hdsa.write_results, or try `hdsa demo steady-2d`. {advice}"
        )
    return source


class Follower:
    """Reads a folder again whenever it changes. Its writers replace each file whole.

    Args:
        folder: The folder, or one that holds it.
        wait: Whether to go on watching a folder that has a result but no loop.

    Attributes:
        has_found: Whether anything to show has appeared.
    """

    def __init__(self, folder: Path, wait: bool) -> None:
        self._wait, self._had_loop = wait, False
        self._given = self._results = self._loop = folder
        self._notes: tuple[str, ...] = ()
        self._seen: Stamps = {}
        self._loaded: dict[str, tuple[Stamps, Any]] = {}
        self.has_found = False

    def has_news(self) -> bool:
        """Whether a file has come, changed or gone since the folder was read."""
        return self._stamps() != self._seen if self.has_found else bool(_finds(self._given))

    def read(self) -> Source:
        """Return what the folder holds now, with the answer from the most runs."""
        if not self.has_found and not self._find():
            waiting = f"Waiting for a loop or a result to appear in {self._given}."
            return Source(follower=self, notes=(waiting,))
        self._seen = self._stamps()
        self._had_loop |= _is_loop(self._loop)
        written = self._written()
        source = dataclasses.replace(written, notes=self._notes + written.notes)
        if not self._had_loop:
            return dataclasses.replace(source, follower=self if self._wait else None)
        records = _records(self._loop)
        if source.answer is not None and not _rests_on(source.answer, records):
            gone = (
                "The result that was written here rests on runs that have gone or changed. To see "
                f"it, open {self._results / answers.FILE_NAME}."
            )
            source = Source(notes=(*self._notes, gone))
        # A result that was written for these very runs says more than the loop's own answer.
        known = -1 if source.answer is None else len(source.answer.history)
        latest = self._latest() if known < len(records) else None
        if latest is not None and _rests_on(latest, records) and len(latest.history) > known:
            source = self._with_latest(source, latest)
        return dataclasses.replace(source, history=records, follower=self)

    def _find(self) -> bool:
        """Settle on the given folder, or on the newest subfolder that has something to show."""
        if not (found := _finds(self._given)):
            return False
        self._results = self._loop = first = found[0]
        others = found[1:]
        if not _is_loop(first):
            loops = [each for each in _below(first) if _is_loop(each)]
            self._loop = next(filter(self._gave_the_result, loops), first)
            others += [each for each in loops if each not in (self._loop, *others)]
        notes = [f"This page shows {first}."] * (first != self._given)
        notes += [f"There is more in {', '.join(map(str, others[:5]))}."] * bool(others)
        self._notes, self.has_found = (" ".join(notes),) if notes else (), True
        return True

    def _gave_the_result(self, loop: Path) -> bool:
        answer = self._written().answer
        return answer is not None and bool(answer.history) and _rests_on(answer, _records(loop))

    def _with_latest(self, source: Source, latest: Answer) -> Source:
        hyper, loop = source.hyperparameters, str(self._loop.absolute())
        make = None if hyper is None else partial(_survey_of, self._results, latest.data, hyper)
        return dataclasses.replace(
            source,
            answer=latest,
            make_survey=make,
            recipe=f"hdsa.HighFidelityLoop(problem, directory={loop!r}, **options).result().update",
        )

    def _written(self) -> Source:
        files = [self._results / name for name in (*_OF_A_RESULT, SUMMARY)]
        return self._load("written", files, partial(_result, self._results))

    def _latest(self) -> Answer | None:
        file = self._loop / LATEST / answers.FILE_NAME
        load = partial(load_answer, file.parent, MPI.COMM_SELF)
        return self._load("latest", [file], load) if file.exists() else None

    def _load[T](self, key: str, files: Sequence[Path], load: Callable[[], T]) -> T:
        stamps = _stamps(files)
        if key not in self._loaded or self._loaded[key][0] != stamps:
            self._loaded[key] = stamps, load()
        return self._loaded[key][1]

    def _stamps(self) -> Stamps:
        files = [self._results / name for name in (*_OF_A_RESULT, SUMMARY)]
        files += [self._loop / history.FILE_NAME, self._loop / LATEST / answers.FILE_NAME]
        return _stamps([*files, self._loop / _REQUEST, *self._loop.glob(_RUNS)])


def _stamps(files: Sequence[Path]) -> Stamps:
    stamps = {}
    for file in files:
        with suppress(FileNotFoundError):
            status = file.stat()
            stamps[file] = status.st_mtime_ns, status.st_size, status.st_ino
    return stamps


def _is_loop(folder: Path) -> bool:
    return os.path.exists(folder / _REQUEST) or any(folder.glob(_RUNS))


def _has_content(folder: Path) -> bool:
    return _is_loop(folder) or any(os.path.exists(folder / name) for name in _OF_A_RESULT)


def _finds(folder: Path) -> list[Path]:
    return [folder] if _has_content(folder) else _below(folder)


def _below(folder: Path, depth: int = _DEPTH) -> list[Path]:
    """Return the subfolders that have something to show, the one that changed last first."""
    found = []
    for each in folder.glob("[!.]*/") if depth else ():
        found += [each] if _has_content(each) else _below(each, depth - 1)
    return sorted(found, key=os.path.getmtime, reverse=True)


def _records(loop: Path) -> tuple[Record, ...]:
    """The runs are those that have a file. The loop's history may lag behind."""
    recorded = {record.name: record for record in load_history(loop)}
    return tuple(recorded.get(path.name) or _unrecorded(path) for path in sorted(loop.glob(_RUNS)))


def _unrecorded(path: Path) -> Record:
    """A run's file says whether it failed. Its objective would take the problem."""
    reader = ArchiveReader(path, MPI.COMM_SELF, "run", history.NEWEST_RUN_VERSION)
    succeeded = "state/values" in reader or "sensors/readings" in reader
    return Record(math.nan if succeeded else None, name=path.name)


def _rests_on(answer: Answer, records: Sequence[Record]) -> bool:
    """Whether an answer's runs are the first of these. A loop's result does not name its runs."""

    def same(old: Record, new: Record) -> bool:
        if old.name:
            return old.name == new.name
        if old.objective is None or new.objective is None:
            return old.objective is new.objective
        return math.isnan(new.objective) or math.isclose(old.objective, new.objective)

    return len(answer.history) <= len(records) and all(map(same, answer.history, records))


def _result(folder: Path) -> Source:
    """Return what ``write_results``, ``save_study`` and ``save_survey`` have left in a folder."""
    answer, hyper, data = _saved(folder)
    survey, make, notes = None, None, tuple[str, ...]()
    if (folder / surveys.FILE_NAME).exists():
        survey = surveys.load_survey(folder, MPI.COMM_SELF)
        if fault := _mismatch(folder, survey, answer.data if answer else data, hyper):
            note = (
                f"The survey is left out: it {fault}. To see it, open {folder / surveys.FILE_NAME}."
            )
            survey, notes = None, (note,)
    if survey is None and hyper is not None:
        make = partial(_survey_of, folder, data, hyper)
        survey = make() if answer is None else None
    source = Source(
        survey=survey,
        answer=answer,
        history=answer.history if answer else (),
        hyperparameters=hyper,
        make_survey=make,
        notes=notes,
    )
    if not (folder / study.FILE_NAME).exists():
        return source
    return dataclasses.replace(source, recipe=f"hdsa.load_study({str(folder.absolute())!r}).update")


def _saved(folder: Path) -> tuple[Answer | None, Hyperparameters | None, DiscrepancyData | None]:
    """Return the answer, and what a survey would need. A study alone has no trust report."""
    if (folder / answers.FILE_NAME).exists():
        from hdsa_dolfinx.viz.explorer.drawn import read_drawn

        reader = answers.open_answer(folder, MPI.COMM_SELF)
        large = "drawn" in reader.values
        answer = read_drawn(reader) if large else load_answer(folder, MPI.COMM_SELF)
        hyper = answer.hyperparameters
        if reader.version == 1:
            with suppress(OSError, ValueError):
                hyper = Hyperparameters.load(folder / VALUES)
        return answer, hyper, None if large else answer.data
    if not (folder / study.FILE_NAME).exists():
        return None, None, None
    saved = study.load_study(folder, comm=MPI.COMM_SELF)
    answered = None if saved.update is None else answer_of(saved.update)
    return answered, saved.hyperparameters, saved.data


def _survey_of(folder: Path, data: DiscrepancyData | None, hyper: Hyperparameters) -> Survey:
    return DiscrepancyPrior(data or load_answer(folder, MPI.COMM_SELF).data, hyper).survey()


def _mismatch(
    folder: Path, survey: Survey, data: DiscrepancyData | None, hyper: Hyperparameters | None
) -> str:
    """Say why a survey does not belong beside the folder's result, if it does not."""
    if data is None:
        return ""
    if _outline(data) != _outline(survey.data):
        return "is of another problem than the result"
    if surveys.FILE_NAME in listed_files(folder):
        return ""
    if hyper is not None and hyper != survey.hyperparameters:
        return "was made with other hyper-parameters than the result"
    ours, its = (np.abs(each.discrepancies.array).max(axis=0) for each in (data, survey.data))
    # A large answer has its runs only as they are drawn.
    comparable = isinstance(data, DiscrepancyData)
    if len(ours) != len(its) or (comparable and not np.allclose(ours, its, atol=0)):
        return "was made from other runs than the result"
    return ""


def _outline(data: DiscrepancyData) -> list[tuple[int, int]]:
    return [
        (len(space.components), space.steps) for space in (data.state_space, data.control_space)
    ]
