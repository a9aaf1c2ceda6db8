"""What the explorer opens: a survey, an update, a loop's result or a folder."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpi4py import MPI

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.io.archive import ArchiveReader, history, study
from hdsa_dolfinx.io.archive import answer as answers
from hdsa_dolfinx.io.archive import survey as surveys
from hdsa_dolfinx.io.archive.answer import LATEST, Answer, Looped, answer_of, load_answer
from hdsa_dolfinx.io.archive.history import Record, load_history
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior
from hdsa_dolfinx.posterior.update import OptimumUpdate, update_optimum
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.problems.base import Problem

type Result = Survey | OptimumUpdate | SavedUpdate | Looped
type News = tuple[Answer | None, tuple[Record, ...]]


class Follower:
    """Reads what a running loop writes. The loop replaces each file whole."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._seen = folder, (0, 0, 0)

    def has_news(self) -> bool:
        """Whether a file has changed since it was read."""
        return self._stamps() != self._seen

    def read(self, known: Answer | None) -> News:
        """Return the answer from the most runs, and the history."""
        seen, self._seen = self._seen, self._stamps()
        records, latest = load_history(self._folder), self._folder / LATEST
        # A result that was written into the loop's folder says more than the loop's own.
        behind = known is None or len(known.history) < len(records) or not known.samples.size
        if behind and self._seen[0] not in (0, seen[0]):
            known = load_answer(latest, MPI.COMM_SELF)
        recorded = {record.name for record in records}
        others = (_unrecorded(path) for path in self._run_files() if path.name not in recorded)
        return known, (*records, *others)

    def _run_files(self) -> list[Path]:
        return sorted(self._folder.glob("run-*.hdsa"))

    def _stamps(self) -> tuple[int, int, int]:
        paths = self._folder / LATEST / answers.FILE_NAME, self._folder / history.FILE_NAME
        first, second = (path.stat().st_mtime_ns if path.exists() else 0 for path in paths)
        return first, second, len(self._run_files())


def _unrecorded(path: Path) -> Record:
    """A run's file says whether it failed. Its objective would take the problem."""
    reader = ArchiveReader(path, MPI.COMM_SELF, "run", history.NEWEST_RUN_VERSION)
    return Record(math.nan if "state/values" in reader else None, name=path.name)


@dataclass(frozen=True, kw_only=True)
class Source:
    """What the page starts from. Any part may be missing.

    Attributes:
        hyperparameters: The saved values, for as long as there is no survey.
        make_survey: Surveys the saved prior, when the user asks for that.
        refit: Gives the answer for the values of a survey. It needs the problem.
        follower: Watches a loop's folder.
    """

    survey: Survey | None = None
    answer: Answer | None = None
    history: tuple[Record, ...] = ()
    hyperparameters: Hyperparameters | None = None
    make_survey: Callable[[], Survey] | None = None
    refit: Callable[[Survey], Answer] | None = None
    follower: Follower | None = None


def open_result(result: Result, problem: Problem | None) -> Source:
    """Return the source for objects in memory. Collective."""
    if isinstance(result, Survey):
        if problem is None:
            return Source(survey=result)
        update = update_optimum(problem, result.prior.calibrate())
        return Source(survey=result, answer=answer_of(update), refit=_refitting(update))
    answer = answer_of(result)
    shown = result.update if isinstance(result, Looped) else result
    source = Source(answer=answer, history=answer.history)
    prior = getattr(shown.posterior, "prior", shown.posterior)
    if not isinstance(prior, DiscrepancyPrior):
        return source
    try:
        survey = prior.survey()
    except ValueError as error:
        warn(f"The explorer shows the answer alone. {error}")
        return dataclasses.replace(source, hyperparameters=prior.hyperparameters)
    refit = _refitting(shown) if isinstance(shown, OptimumUpdate) else None
    return dataclasses.replace(source, survey=survey, refit=refit)


def _refitting(first: OptimumUpdate) -> Callable[[Survey], Answer]:
    def refit(survey: Survey) -> Answer:
        calibrated = isinstance(first.posterior, DiscrepancyPosterior)
        process = survey.prior.calibrate() if calibrated else survey.prior
        settings = first.method, first.bounds, first.rank, first.options
        return answer_of(OptimumUpdate(first.problem, process, *settings))

    return refit


def open_folder(folder: Path) -> Source:
    """Return the source for a folder of results or of a loop, or for a survey's file."""
    if folder.is_file():
        return Source(survey=surveys.load_survey(folder, MPI.COMM_SELF))
    if not folder.exists():
        raise FileNotFoundError(f"There is no folder {folder}")
    answer, hyper, data = _saved(folder)
    records, follower = answer.history if answer else (), None
    if any(folder.glob("run-*.hdsa")) or (folder / "request.hdsa").exists():
        follower = Follower(folder)
        answer, records = follower.read(answer)
    survey, make = _saved_survey(folder, answer), None
    if survey is None and hyper is not None:
        make = partial(_survey_of, folder, data, hyper)
        survey = make() if answer is None else None
    if answer is None and survey is None and follower is None:
        raise ValueError(
            f"{folder} holds no survey and no prior, no answer and no loop. Write them with "
            "hdsa.write_results, or try `hdsa demo steady-2d`."
        )
    return Source(
        survey=survey,
        answer=answer,
        history=records,
        hyperparameters=hyper,
        make_survey=make,
        follower=follower,
    )


def _saved(folder: Path) -> tuple[Answer | None, Hyperparameters | None, DiscrepancyData | None]:
    """Return the answer, and what a survey would need. A study alone has no trust report."""
    if (folder / answers.FILE_NAME).exists():
        from hdsa_dolfinx.viz.explorer.drawn import read_drawn

        reader, hyper = answers.open_answer(folder, MPI.COMM_SELF), None
        large = "drawn" in reader.values
        answer = read_drawn(reader) if large else load_answer(folder, MPI.COMM_SELF)
        with suppress(OSError, ValueError):
            hyper = Hyperparameters.load(folder / "hyperparameters.toml")
        return answer, hyper, None if large else answer.data
    if not (folder / study.FILE_NAME).exists():
        return None, None, None
    saved = study.load_study(folder, comm=MPI.COMM_SELF)
    answered = None if saved.update is None else answer_of(saved.update)
    return answered, saved.hyperparameters, saved.data


def _survey_of(folder: Path, data: DiscrepancyData | None, hyper: Hyperparameters) -> Survey:
    return DiscrepancyPrior(data or load_answer(folder, MPI.COMM_SELF).data, hyper).survey()


def _saved_survey(folder: Path, answer: Answer | None) -> Survey | None:
    if not (folder / surveys.FILE_NAME).exists():
        return None
    survey = surveys.load_survey(folder, MPI.COMM_SELF)
    if answer is not None and _outline(answer.data) != _outline(survey.data):
        warn(f"{surveys.FILE_NAME} is left out, because it is of another problem than the answer")
        return None
    with suppress(OSError, ValueError):
        if Hyperparameters.load(folder / "hyperparameters.toml") != survey.hyperparameters:
            warn(f"{surveys.FILE_NAME} was made with other values than hyperparameters.toml")
    return survey


def _outline(data: DiscrepancyData) -> list[tuple[int, int]]:
    return [
        (len(space.components), space.steps) for space in (data.state_space, data.control_space)
    ]
