"""An update with its evidence, as plain arrays that can be shown without the model."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.io.archive.history import Record, history_from_plain, plain_history
from hdsa_dolfinx.io.archive.objects import reports_damage
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate
from hdsa_dolfinx.io.archive.study import read_data, write_data
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior
from hdsa_dolfinx.posterior.diagnostics import diagnose
from hdsa_dolfinx.posterior.report import Diagnosis
from hdsa_dolfinx.posterior.terms.report import LearntTerms, as_plain, from_plain
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.prior.response import ResponsePrior

FILE_NAME = "answer.hdsa"
FORMAT_VERSION = 1
# Where a running loop keeps its answer so far, apart from the runs.
LATEST = "latest"
SAMPLES = 12
_OF_THE_CONTROL = ("mean", "std", "band", "samples")
_OF_THE_STATE = ("predicted", "explained")


@runtime_checkable
class Looped(Protocol):
    """A ``LoopResult``, as the layers below the loop see it."""

    @property
    def update(self) -> OptimumUpdate: ...  # noqa: D102
    @property
    def history(self) -> tuple[Any, ...]: ...  # noqa: D102
    @property
    def control(self) -> Any: ...  # noqa: D102
    @property
    def converged(self) -> bool: ...  # noqa: D102


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What the explorer and the report show of an update.

    Attributes:
        data: The runs.
        mean: The corrected control, as a column.
        std: Its standard deviation.
        band: The mean ∓ 2σ, within the bounds.
        samples: A few samples.
        predicted: The prediction of each run's discrepancy, if the update was calibrated.
        explained: The part of it that the learnt terms give, if any are used.
        references: More controls, by name.
        basis: How the answer was made, in words.
        converged: Whether its loop has converged, if it comes from one.
    """

    data: DiscrepancyData
    mean: Array
    std: Array
    band: Array
    samples: Array
    predicted: Array | None = None
    explained: Array | None = None
    references: Mapping[str, Array] = field(default_factory=dict)
    basis: str = ""
    expected_gap: float | None = None
    terms: LearntTerms | None = None
    diagnosis: Diagnosis | None = None
    history: tuple[Record, ...] = ()
    converged: bool | None = None


def answer_of(result: OptimumUpdate | SavedUpdate | Looped, seed: int = 0) -> Answer:
    """Return the answer of an update or a loop, with its samples and trust report. Collective."""
    if isinstance(result, Looped):
        answer = answer_of(result.update, seed)
        return dataclasses.replace(answer, history=records_of(result), converged=result.converged)
    std = result.space.pack([result.std()], "The standard deviation")
    if isinstance(result, SavedUpdate):
        return outline_of(result, std, result.samples.array[:, :SAMPLES])
    answer = outline_of(result, std, result.sample(SAMPLES, seed).array)
    return dataclasses.replace(answer, diagnosis=_diagnosis(result, seed))


def outline_of(update: OptimumUpdate | SavedUpdate, std: Array, samples: Array) -> Answer:
    """Return the answer for a given spread, without a trust report. Collective."""
    predicted = explained = None
    # A saved study's posterior knows nothing of the terms, so it is not the answer's fit.
    lost_terms = isinstance(update, SavedUpdate) and bool(update.terms)
    if isinstance(update.posterior, DiscrepancyPosterior) and not lost_terms:
        _, predicted, explained = fit_of(update.posterior)
    return Answer(
        data=update.data,
        mean=update.center,
        std=std,
        band=update.bounds.clip(update.center + np.array([-2, 2]) * std),
        samples=samples,
        predicted=predicted,
        explained=explained,
        basis=basis_of(update),
        expected_gap=update.expected_gap,
        terms=update.terms,
    )


def basis_of(update: OptimumUpdate | SavedUpdate) -> str:
    """Say in a few words what an update rests on."""
    if update.expected_gap is not None:
        return "learnt terms and the response prior" if update.terms else "the response prior"
    how = "the linear update" if update.method == "linear" else "continuation"
    return f"the paper's prior and {how}"


def fit_of(posterior: DiscrepancyProcess) -> tuple[DiscrepancyData, Array, Array | None]:
    """Return the user's runs, their whole prediction, and the terms' part of it. Collective."""
    left, prior = posterior.data, getattr(posterior, "prior", posterior)
    predicted = posterior.expected(left.controls.array)
    if not isinstance(prior, ResponsePrior) or prior.corrected_model is None:
        return left, predicted, None
    data = prior.runs.given_data
    explained = data.discrepancies.array - left.discrepancies.array
    return data, explained + predicted, explained


def records_of(result: Looped) -> tuple[Record, ...]:
    """Return the numbers of a loop's runs."""
    return tuple(
        Record(run.objective, run.expected_gap, run.seconds, run.control is result.control)
        for run in result.history
    )


def _diagnosis(update: OptimumUpdate, seed: int) -> Diagnosis | None:
    if not isinstance(update.posterior, DiscrepancyPosterior):
        return None
    try:
        return diagnose(update, seed=seed)
    except (ConvergenceError, ValueError) as error:
        warn(f"The answer has no trust report, because diagnose failed: {error}")
        return None


def save_answer(folder: Path, answer: Answer) -> None:
    """Replace ``answer.hdsa`` atomically. Collective."""
    data = answer.data
    writer = ArchiveWriter(data.comm, "answer", FORMAT_VERSION)
    write_data(writer, data)
    for names, space in ((_OF_THE_CONTROL, data.control_space), (_OF_THE_STATE, data.state_space)):
        for name in names:
            if (block := getattr(answer, name)) is not None:
                writer.add_block(f"answer/{name}", space, block)
    for index, column in enumerate(answer.references.values()):
        writer.add_block(f"references/{index}", data.control_space, column)
    writer.values["answer"] = {
        "references": list(answer.references),
        "terms": None if answer.terms is None else as_plain(answer.terms),
        "diagnosis": answer.diagnosis and dataclasses.asdict(answer.diagnosis),
        "history": plain_history(answer.history),
        **{name: getattr(answer, name) for name in ("basis", "expected_gap", "converged")},
    }
    writer.write(folder / FILE_NAME)


def load_answer(folder: Path, comm: MPI.Intracomm) -> Answer:
    """Read ``answer.hdsa`` onto its saved meshes. Collective."""
    return _read_answer(ArchiveReader(folder / FILE_NAME, comm, "answer", FORMAT_VERSION))


@reports_damage
def _read_answer(reader: ArchiveReader) -> Answer:
    data, saved = read_data(reader), reader.values["answer"]
    controls, states = data.control_space, data.state_space
    blocks = {name: reader.block(f"answer/{name}", controls) for name in _OF_THE_CONTROL}
    fit = [name for name in _OF_THE_STATE if f"answer/{name}" in reader]
    blocks |= {name: reader.block(f"answer/{name}", states) for name in fit}
    blocks["std"] = np.abs(blocks["std"])
    names, trust = enumerate(saved["references"]), saved["diagnosis"]
    return Answer(
        data=data,
        references={name: reader.block(f"references/{k}", controls) for k, name in names},
        terms=from_plain(saved["terms"]) if saved["terms"] else None,
        diagnosis=Diagnosis(**{k: _tupled(v) for k, v in trust.items()}) if trust else None,
        history=history_from_plain(saved["history"]),
        **{name: saved[name] for name in ("basis", "expected_gap", "converged")},
        **blocks,  # type: ignore[arg-type]
    )


def _tupled(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
