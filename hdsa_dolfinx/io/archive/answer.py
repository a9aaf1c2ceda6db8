"""An update with its evidence, as plain arrays that can be shown without the model."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.shown import counted
from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.io.archive.history import Record, history_from_plain, plain_history
from hdsa_dolfinx.io.archive.objects import reports_damage
from hdsa_dolfinx.io.archive.readings import read_sensor_fit, write_sensor_fit
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate
from hdsa_dolfinx.io.archive.shape import ShapeBand, read_shape, shape_band, write_shape
from hdsa_dolfinx.io.archive.study import (
    NEWEST_VERSION,
    read_data,
    read_hyperparameters,
    write_data,
    write_hyperparameters,
)
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.posterior.diagnostics import diagnose
from hdsa_dolfinx.posterior.report import Diagnosis
from hdsa_dolfinx.posterior.terms.report import LearntTerms, as_plain, from_plain
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.prior.sensors.fit import SensorFit

FILE_NAME = "answer.hdsa"
# Version 2 adds the hyper-parameters, a shape's band, and entries of the trust report.
FORMAT_VERSION = 2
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
        hyperparameters: Those of its study, if it was written with one.
        shape: The band around the boundary, if a shape is among the controls.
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
    readings: SensorFit | None = None
    diagnosis: Diagnosis | None = None
    history: tuple[Record, ...] = ()
    converged: bool | None = None
    hyperparameters: Hyperparameters | None = None
    shape: ShapeBand | None = None

    @property
    def run_numbers(self) -> tuple[int, ...]:
        """The number of each run of the data. A loop counts the runs that failed too."""
        good = [number for number, run in enumerate(self.history, 1) if run.objective is not None]
        return tuple(good if len(good) == len(self.data) else range(1, len(self.data) + 1))


def answer_of(result: OptimumUpdate | SavedUpdate | Looped, seed: int = 0) -> Answer:
    """Return the answer of an update or a loop, with its samples and trust report. Collective."""
    if isinstance(result, Looped):
        answer = answer_of(result.update, seed)
        answer = dataclasses.replace(answer, history=records_of(result), converged=result.converged)
        if answer.diagnosis is None or len(answer.history) == len(answer.data):
            return answer
        trust = dataclasses.replace(answer.diagnosis, run_numbers=answer.run_numbers)
        return dataclasses.replace(answer, diagnosis=trust)
    std = result.space.pack([result.std()], "The standard deviation")
    if isinstance(result, SavedUpdate):
        return outline_of(result, std, result.samples.array[:, :SAMPLES])
    answer = outline_of(result, std, result.sample(SAMPLES, seed).array)
    return dataclasses.replace(
        answer, diagnosis=_diagnosis(result, seed), shape=shape_band(result, seed)
    )


def outline_of(update: OptimumUpdate | SavedUpdate, std: Array, samples: Array) -> Answer:
    """Return the answer for a given spread, without a trust report. Collective."""
    predicted = explained = None
    # A saved study's posterior knows nothing of the terms, so it is not the answer's fit.
    lost_terms = isinstance(update, SavedUpdate) and bool(update.terms)
    if update.posterior and update.posterior.calibrated and not lost_terms:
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
        readings=update.readings,
    )


def basis_of(update: OptimumUpdate | SavedUpdate) -> str:
    """Say in a few words what an update rests on."""
    if update.expected_gap is not None:
        basis = "learnt terms and the response prior" if update.terms else "the response prior"
        if update.readings is not None:
            return f"{basis}, from the readings of {counted(len(update.readings.names), 'sensor')}"
        if update.noise is not None:
            return f"{basis}, allowing for noise of {', '.join(f'{s:.2g}' for s in update.noise)}"
        return basis
    how = "the linear update" if update.method == "linear" else "continuation"
    return f"the paper's prior and {how}"


def fit_of(posterior: DiscrepancyProcess) -> tuple[DiscrepancyData, Array, Array | None]:
    """Return the user's runs, their whole prediction, and the terms' part of it. Collective."""
    left, data = posterior.data, posterior.given_data
    predicted = posterior.expected(left.controls.array)
    if posterior.corrected_model is None:
        return data, predicted, None
    assert posterior.runs is not None
    explained = posterior.runs.states - left.discrepancies.array - posterior.runs.low_fidelity
    return data, explained + predicted, explained


def records_of(result: Looped) -> tuple[Record, ...]:
    """Return the numbers of a loop's runs."""
    return tuple(
        Record(run.objective, run.expected_gap, run.seconds, run.control is result.control)
        for run in result.history
    )


def _diagnosis(update: OptimumUpdate, seed: int) -> Diagnosis | None:
    if not update.posterior.calibrated:
        return None
    try:
        return diagnose(update, seed=seed)
    except (ConvergenceError, ValueError) as error:
        warn(f"The answer has no trust report, because diagnose failed: {error}")
        return None


def blocks_of(answer: Answer) -> dict[str, dict[str, Array]]:
    """Return the answer's blocks of the control and of the state, by their names in a file."""
    control, state = (
        {f"answer/{name}": block for name in names if (block := getattr(answer, name)) is not None}
        for names in (_OF_THE_CONTROL, _OF_THE_STATE)
    )
    control |= {f"references/{k}": column for k, column in enumerate(answer.references.values())}
    return {"control": control, "state": state}


def save_answer(
    folder: Path, answer: Answer, more: Callable[[ArchiveWriter, Answer], None] | None = None
) -> None:
    """Replace ``answer.hdsa`` atomically, with whatever ``more`` adds. Collective."""
    data = answer.data
    writer = ArchiveWriter(data.comm, "answer", FORMAT_VERSION)
    write_data(writer, data)
    for kind, space in (("control", data.control_space), ("state", data.state_space)):
        for name, block in blocks_of(answer)[kind].items():
            writer.add_block(name, space, block)
    writer.values["answer"] = {
        "references": list(answer.references),
        "terms": None if answer.terms is None else as_plain(answer.terms),
        "diagnosis": answer.diagnosis and dataclasses.asdict(answer.diagnosis),
        "history": plain_history(answer.history),
        **{name: getattr(answer, name) for name in ("basis", "expected_gap", "converged")},
    }
    if answer.hyperparameters is not None:
        write_hyperparameters(writer, answer.hyperparameters)
    if answer.shape is not None:
        write_shape(writer, answer.shape)
    write_sensor_fit(writer, answer.readings)
    if more is not None:
        more(writer, answer)
    writer.write(folder / FILE_NAME)


def open_answer(folder: Path, comm: MPI.Intracomm) -> ArchiveReader:
    """Read the header of ``answer.hdsa``. Collective."""
    return ArchiveReader(folder / FILE_NAME, comm, "answer", NEWEST_VERSION)


def load_answer(folder: Path, comm: MPI.Intracomm) -> Answer:
    """Read ``answer.hdsa`` onto its saved meshes. Collective."""
    return _read_answer(open_answer(folder, comm))


@reports_damage
def _read_answer(reader: ArchiveReader) -> Answer:
    data, count = read_data(reader), len(reader.values["answer"]["references"])
    names = [f"answer/{name}" for name in _OF_THE_CONTROL]
    names += [f"references/{k}" for k in range(count)]
    blocks = {name: reader.block(name, data.control_space) for name in names}
    fit = [f"answer/{name}" for name in _OF_THE_STATE]
    blocks |= {name: reader.block(name, data.state_space) for name in fit if name in reader}
    return answer_from(reader, data, blocks)


def answer_from(reader: ArchiveReader, data: DiscrepancyData, blocks: dict[str, Array]) -> Answer:
    """Join a file's words and numbers to its blocks, which are named as in ``blocks_of``."""
    saved = reader.values["answer"]
    own: dict[str, Any] = {n: blocks.get(f"answer/{n}") for n in _OF_THE_CONTROL + _OF_THE_STATE}
    own["std"], trust = np.abs(own["std"]), saved["diagnosis"]
    return Answer(
        data=data,
        references={name: blocks[f"references/{k}"] for k, name in enumerate(saved["references"])},
        terms=from_plain(saved["terms"]) if saved["terms"] else None,
        diagnosis=Diagnosis(**{k: _tupled(v) for k, v in trust.items()}) if trust else None,
        readings=read_sensor_fit(reader, data.comm),
        history=history_from_plain(saved["history"]),
        hyperparameters=read_hyperparameters(reader)
        if "hyperparameters" in reader.values
        else None,
        **{name: saved[name] for name in ("basis", "expected_gap", "converged")},
        shape=read_shape(reader),
        **own,
    )


def _tupled(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
