"""The result folder."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_dolfinx._core.atomic import staging
from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import collective_errors, on_root
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.io.archive import answer as answers
from hdsa_dolfinx.io.archive.answer import Answer, Looped, answer_of, save_answer
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate
from hdsa_dolfinx.io.archive.study import Study, save_study, stages_of
from hdsa_dolfinx.io.archive.survey import save_survey
from hdsa_dolfinx.io.folder import (
    SUMMARY,
    VALUES,
    files_in,
    listed_files,
    move_files,
    remove_files,
    require_writable,
)
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.results import report
from hdsa_dolfinx.results.summary import summarize, summarize_answer
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.samples import Samples

_SAMPLES_IN_FILES = 5


def write_results(
    directory: str | os.PathLike[str],
    result: OptimumUpdate | SavedUpdate | DiscrepancyProcess | Survey | Looped,
    *,
    samples: int = 20,
    seed: int = 0,
    survey: Survey | None = None,
    references: Mapping[str, Value] | None = None,
    extra: Mapping[str, Any] | None = None,
    pictures: bool = True,
) -> Path:
    """Write a study's numbers, fields and pictures to a folder. Collective.

    The folder gets ``report.html``, ``summary.json``, ``hyperparameters.toml``, the saved study and
    answer, fields for ParaView under ``fields/``, and PNG pictures. They replace those of an
    earlier call once all are written. Other files are left alone.

    Examples:
        >>> folder = hdsa.write_results("rod", update, pictures=False)
        >>> (folder / "report.html").exists()
        True

    Args:
        directory: The folder, which every rank must see. It is created if need be.
        result: A loop's result, an update, a posterior, a prior or a survey. Each brings along the
            stages before it. An update is diagnosed, for its trust report.
        samples: The number of prior samples to draw. The fields hold the first five.
        seed: Their seed.
        survey: A survey to save and to draw, for ``hdsa explore``.
        references: More controls to show beside the updated one, by name.
        extra: More entries for ``summary.json``.
        pictures: Whether to draw. If the machine cannot, a warning says so.

    Returns:
        The folder.

    Raises:
        OSError: On every rank, if the folder cannot be written.
    """
    # These load VTK and matplotlib.
    from hdsa_dolfinx.results.pictures import write_pictures
    from hdsa_dolfinx.viz.explorer.drawn import write_drawn

    study, update, survey = _unfold(result, survey)
    data, comm = study.data, study.data.comm
    references = dict(references or {})
    with collective_errors(comm):
        whole_number("samples", samples, 1)
        _as_json(dict(extra or {}))
    columns = data.control_space.pack(list(references.values()), "references")
    folder = require_writable(directory, comm)

    with event("WriteResults", f"Writing {folder}"), staging(folder, comm) as draft:
        summary = summarize(study, update, survey)
        summary["seed"] = whole_number("seed", seed)
        if taken := sorted(set(extra or {}) & {*summary, "files"}):
            raise ValueError(f"extra has entries that {SUMMARY} uses itself: {taken}")
        drawn = None if study.prior is None else study.prior.sample(samples, seed)
        answer: Answer | None = None
        if update is not None:
            named = {str(name): columns[:, [k]] for k, name in enumerate(references)}
            answer = answer_of(result if isinstance(result, Looped) else update, seed)
            answer = dataclasses.replace(
                answer, references=named, hyperparameters=study.hyperparameters
            )
            save_answer(draft, answer, write_drawn if pictures else None)
            summary["update"] |= summarize_answer(answer)
            summary["data"]["run_numbers"] = answer.run_numbers
        if study.hyperparameters is not None:
            study.hyperparameters.save(draft / VALUES, comm)
        save_study(draft, update or study.posterior or study.prior or data)
        if survey is not None:
            save_survey(draft, survey)
        _write_fields(draft / "fields", study, drawn, update, references)
        images = {}
        if pictures:
            images = write_pictures(draft, study, drawn, update, survey, references, answer)
        title = f"Results: {folder.resolve().name}"
        on_root(comm, lambda: report.write_report(draft, title, study, answer, survey, images))
        on_root(comm, lambda: _publish(draft, folder, summary | dict(extra or {})))
    return folder


def _unfold(
    result: object, survey: Survey | None
) -> tuple[Study, OptimumUpdate | SavedUpdate | None, Survey | None]:
    if not isinstance(survey, Survey | None):
        raise TypeError(f"survey must be a Survey, not {type(survey).__name__}")
    result = result.update if isinstance(result, Looped) else result
    if isinstance(result, OptimumUpdate | SavedUpdate | DiscrepancyProcess):
        return *stages_of(result), survey
    if isinstance(result, Survey):
        return *stages_of(result.prior), result
    raise TypeError(
        "Expected a loop's result, an update, a posterior, a prior or a survey, not "
        + type(result).__name__
    )


def _write_fields(
    folder: Path,
    study: Study,
    drawn: Samples | None,
    update: OptimumUpdate | SavedUpdate | None,
    references: dict[str, Value],
) -> None:
    from hdsa_dolfinx.io.formats.paraview import write_fields

    data, posterior = study.data, study.posterior
    states = _numbered("discrepancy", data.discrepancies.array, 1)
    if drawn is not None:
        states |= _numbered("prior_sample", drawn.array[:, :_SAMPLES_IN_FILES], 0)
    if posterior is not None:
        of_terms = data.discrepancies.array - posterior.data.discrepancies.array
        states |= _numbered("fitted", of_terms + posterior.expected(data.controls.array), 1)
    controls = _numbered("control", data.controls.array, 1)
    named = {} if update is None else {"updated": update.mean, "std": update.std()}
    named |= {f"reference {name}": value for name, value in references.items()}
    controls |= zip(named, data.control_space.pack([*named.values()], "controls").T, strict=True)
    on_root(data.comm, folder.mkdir)
    write_fields(folder / "state", data.state_space, data.state_names, states)
    write_fields(folder / "control", data.control_space, data.control_names, controls)


def _numbered(name: str, block: np.ndarray, first: int) -> dict[str, np.ndarray]:
    return {f"{name}_{number}": column for number, column in enumerate(block.T, first)}


def _publish(draft: Path, folder: Path, summary: dict[str, Any]) -> None:
    """Move the draft in, the summary last, and remove what only the earlier result had."""
    names, earlier = files_in(draft), listed_files(folder)
    (draft / SUMMARY).write_text(_as_json(summary | {"files": names}), encoding="utf-8")
    move_files([*names, SUMMARY], draft, folder)
    remove_files(filter(_is_outdated, earlier - set(names)), folder)


def _is_outdated(name: str) -> bool:
    """An earlier survey stays, since it is costly, and is of use by itself."""
    return (
        name.startswith("fields/") or name.endswith(".png") or name in (answers.FILE_NAME, VALUES)
    )


def _as_json(summary: dict[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if not isinstance(value, np.ndarray | np.generic):
            raise TypeError(f"it cannot hold a {type(value).__name__}")
        return value.tolist()

    try:
        return json.dumps(summary, indent=2, default=plain, allow_nan=False) + "\n"
    except (TypeError, ValueError) as error:
        raise ValueError(f"An entry does not suit {SUMMARY}: {error}") from None
