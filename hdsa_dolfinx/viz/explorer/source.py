"""What the explorer opens: a survey, an update or a loop's result."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.io.archive.answer import Answer, Looped, answer_of
from hdsa_dolfinx.io.archive.history import Record
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior
from hdsa_dolfinx.posterior.update import OptimumUpdate, update_optimum
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.problems.base import Problem

type Result = Survey | OptimumUpdate | SavedUpdate | Looped


class Following(Protocol):
    """Watches a folder that may change."""

    def has_news(self) -> bool: ...  # noqa: D102
    def read(self) -> "Source": ...  # noqa: D102


@dataclass(frozen=True, kw_only=True)
class Source:
    """What the page starts from. Any part may be missing.

    Attributes:
        hyperparameters: The values that were saved with the answer.
        make_survey: Surveys the saved prior, when the user asks for that.
        refit: Gives the answer for the values of a survey. It needs the problem.
        follower: Watches a loop's folder.
        notes: What the user should know of what was opened.
        recipe: Python that gives the answer's update, if the user has it or it is saved.
    """

    survey: Survey | None = None
    answer: Answer | None = None
    history: tuple[Record, ...] = ()
    hyperparameters: Hyperparameters | None = None
    make_survey: Callable[[], Survey] | None = None
    refit: Callable[[Survey], Answer] | None = None
    follower: Following | None = None
    notes: tuple[str, ...] = ()
    recipe: str = ""


def open_result(result: Result, problem: Problem | None) -> Source:
    """Return the source for objects in memory. Collective."""
    if isinstance(result, Survey):
        if problem is None:
            return Source(survey=result)
        update = update_optimum(problem, result.prior.calibrate())
        return Source(survey=result, answer=answer_of(update), refit=_refitting(update))
    answer = answer_of(result)
    shown = result.update if isinstance(result, Looped) else result
    recipe = "update" if shown is result else "result.update"
    source = Source(answer=answer, history=answer.history, recipe=recipe)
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
