"""Save a study, and take it up again later on any number of ranks."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx._core.shown import Shown
from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.io.archive.objects import reports_damage
from hdsa_dolfinx.io.archive.readings import SavedSensors, read_saved_readings, write_readings
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate, write_update
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, Fit
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters, checked_value
from hdsa_dolfinx.prior.prior import DiscrepancyPrior, Prior, given_covariances
from hdsa_dolfinx.prior.provenance import Origin, Provenance
from hdsa_dolfinx.prior.response import ResponsePrior
from hdsa_dolfinx.prior.restrictions import Restrictions
from hdsa_dolfinx.prior.sensors.data import SensorData, require_sensors
from hdsa_dolfinx.prior.sensors.sensors import Sensors
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.factory import communicator_of, space_of
from hdsa_dolfinx.spaces.samples import Samples

FILE_NAME = "study.hdsa"
# Version 2 adds the response prior, learnt terms, gradients, and values that are lists.
FORMAT_VERSION = 2
# Version 3 of a study and of an answer adds readings. A file without any keeps the earlier one.
NEWEST_VERSION = 3
_COVARIANCES = ("state_covariance", "control_covariance")


@dataclass(frozen=True)
class Study(Shown):
    """What ``load_study`` returns. The stages that were not saved are ``None``.

    The response prior needs the model, so it and its posterior are ``None`` unless the problem is
    given. They are then those of the whole discrepancy, without any learnt terms.

    Attributes:
        data: The runs.
        hyperparameters: The hyper-parameters of the paper's prior, with their origins.
        prior: The prior.
        posterior: The calibrated discrepancy.
        update: The corrected optimum.
    """

    data: DiscrepancyData
    hyperparameters: Hyperparameters | None = None
    prior: Prior | None = None
    posterior: DiscrepancyPosterior | None = None
    update: SavedUpdate | None = None

    def __repr__(self) -> str:
        stages = (name for name, stage in vars(self).items() if stage is not None)
        return f"Study({', '.join(stages)})"


def save_study(
    directory: str | os.PathLike[str],
    stage: DiscrepancyData | Prior | DiscrepancyPosterior | OptimumUpdate | SavedUpdate,
    *,
    samples: int = 32,
) -> Path:
    """Save a stage of a study, with all that came before it and the meshes. Collective.

    The file ``study.hdsa`` is replaced atomically, so a killed job or a full disk leaves the
    earlier one whole.

    Args:
        directory: The folder, which is made if need be.
        stage: The data, the prior, the posterior or the update.
        samples: How many samples of an update are kept, beside its mean and standard deviation.

    Returns:
        The file's path.
    """
    whole_number("samples", samples)
    study, update = stages_of(stage)
    writer = ArchiveWriter(study.data.comm, "study", FORMAT_VERSION)
    write_data(writer, study.data)
    if study.hyperparameters is not None:
        write_hyperparameters(writer, study.hyperparameters)
    if names := _own_covariances(stage, study):
        writer.values["own_covariances"] = names
    if isinstance(study.prior, DiscrepancyPrior):
        if study.posterior is not None:
            _write_fit(writer, study.posterior)
    elif study.prior is not None or update is not None:
        writer.values["response"] = {"calibrated": study.prior is None or bool(study.posterior)}
    if update is not None:
        write_update(writer, update, samples)
    path = Path(directory) / FILE_NAME
    writer.write(path)
    return path


def _own_covariances(stage: object, study: Study) -> list[str]:
    """Name the user's covariances, which a file cannot hold."""
    if study.prior is not None:
        return given_covariances(study.prior)
    return stage._own_covariances if isinstance(stage, SavedUpdate) else []


def stages_of(stage: object) -> tuple[Study, OptimumUpdate | SavedUpdate | None]:
    """Return all that came before a stage, and the stage if it is an update. Collective."""
    if isinstance(stage, DiscrepancyData):
        return Study(stage), None
    if isinstance(stage, SavedUpdate) and stage.posterior is None:
        return Study(stage.data, stage.hyperparameters), stage
    update = stage if isinstance(stage, OptimumUpdate | SavedUpdate) else None
    process = stage if update is None else update.posterior
    if not isinstance(process, Prior | DiscrepancyPosterior):
        raise TypeError(
            f"Expected data, a prior, a posterior or an update, not {type(stage).__name__}"
        )
    prior, posterior = process.prior, None if isinstance(process, Prior) else process.plain
    return Study(prior.given_data, prior.hyperparameters, prior, posterior), update


def load_study(
    directory: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    state: Value | None = None,
    control: Value | None = None,
    comm: MPI.Intracomm | None = None,
    sensors: Sensors | None = None,
    **prior_options: Any,
) -> Study:
    """Load a study, on any number of ranks. Collective.

    Args:
        directory: The folder that it was saved in, or the file.
        problem: Load it into this problem's spaces, so that the work can go on. By default the
            saved meshes are rebuilt.
        state: Without a problem, any state in the space to load into.
        control: The same for the control.
        comm: The ranks that load it: by default those of the given spaces, or else all.
        sensors: Those of saved readings, if any is a form. Others are made again for the problem.
        **prior_options: ``petsc_options`` and ``petsc_options_prefix`` for the prior, and the
            ``state_covariance`` and ``control_covariance`` that it had, if any.
    """
    if sensors is not None:
        require_sensors(sensors)
        problem = problem or sensors.problem
    spaces: list[Space | None] = [problem.state_space, problem.control_space] if problem else []
    known = [problem.state_space.comm] if problem else map(communicator_of, (state, control))
    comm = next(c for c in (*known, comm, MPI.COMM_WORLD) if c is not None)
    if not spaces:
        spaces = [
            None if value is None else space_of(value, comm, name)
            for name, value in (("state", state), ("control", control))
        ]
    path = Path(directory)
    path = path if path.suffix == ".hdsa" and not path.is_dir() else path / FILE_NAME
    reader = ArchiveReader(path, comm, "study", NEWEST_VERSION)
    data = read_data(reader, *spaces)
    can_read = _with_sensors(data, problem, sensors, path)
    hyper = read_hyperparameters(reader) if "hyperparameters" in reader.values else None
    prior: Prior | None = None
    posterior = None
    own = reader.values.get("own_covariances", [])
    given = [name for name in _COVARIANCES if prior_options.get(name) is not None]
    if extra := [name for name in given if name not in own]:
        raise ValueError(f"The study was not saved with a {extra[0]} of your own")
    if given != own:
        if given or problem is not None:
            warn(f"The prior and the posterior are None: pass load_study your {' and '.join(own)}")
    elif "response" in reader.values:
        if problem is not None and can_read:
            prior = ResponsePrior(data, problem, **prior_options)
            posterior = prior.calibrate() if reader.values["response"]["calibrated"] else None
    elif hyper is not None:
        prior = DiscrepancyPrior(data, hyper, **prior_options)
        posterior = _read_fit(reader, prior) if "posterior/coefficients" in reader else None
    saved = "update/moments" in reader
    update = SavedUpdate(reader, posterior or prior, data, hyper) if saved else None
    return Study(data, hyper, prior, posterior, update)


def _with_sensors(
    data: DiscrepancyData, problem: Problem | None, sensors: Sensors | None, path: Path
) -> bool:
    """Give saved readings sensors that can read a state, and say whether the data can be used."""
    if not isinstance(data, SensorData):
        if sensors is not None:
            raise ValueError(f"{path} holds whole fields, not readings")
        return True
    assert isinstance(data.sensors, SavedSensors)
    if sensors is not None:
        data.sensors.require_same(sensors, path)
        data.sensors = sensors
    elif problem is not None:
        data.sensors = data.sensors.remade(problem)
    return not isinstance(data.sensors, SavedSensors)


def write_data(writer: ArchiveWriter, data: DiscrepancyData) -> None:
    """Add the runs, and the spaces ``"state"`` and ``"control"``. Collective."""
    states, controls = data.state_space, data.control_space
    writer.add_space("state", states)
    writer.add_space("control", controls)
    writer.add_block("data/controls", controls, data.controls.array)
    writer.add_block("data/discrepancies", states, data.discrepancies.array)
    writer.add_block("data/fixed", states, data.fixed[:, None])
    writer.add_block("data/constraints", states.spatial, data.restrictions.forms)
    for run, gradient in data.gradient_columns.items():
        writer.add_block(f"data/gradients/{run}", controls, gradient)
    if data.missing.any():
        writer.values["missing members"] = np.argwhere(data.missing).tolist()
    if isinstance(data, SensorData):
        writer.require_version(NEWEST_VERSION)
        write_readings(writer, data.sensors, data.readings)
    if data.given_noise is not None:
        writer.values["noise of fields"] = data.given_noise.tolist()
    writer.values["data"] = {
        "center": data.center,
        "state_names": data.state_names,
        "control_names": data.control_names,
    }


@reports_damage
def read_data(
    reader: ArchiveReader, state_space: Space | None = None, control_space: Space | None = None
) -> DiscrepancyData:
    """Read the runs, into the given spaces or onto the saved meshes. Collective."""
    states, controls = reader.space("state", state_space), reader.space("control", control_space)
    fixed = reader.block("data/fixed", states)[:, 0].astype(bool)
    runs = Samples(controls, reader.block("data/controls", controls))
    names = {run: f"data/gradients/{run}" for run in range(len(runs))}
    data = (SensorData if "sensors" in reader.values else DiscrepancyData).from_samples(
        runs,
        Samples(states, reader.block("data/discrepancies", states)),
        restrictions=Restrictions(states, fixed, reader.block("data/constraints", states.spatial)),
        gradients={run: reader.block(n, controls) for run, n in names.items() if n in reader},
        **reader.values["data"],
    )
    for member, run in reader.values.get("missing members", ()):
        data.missing[member, run] = True
    if isinstance(data, SensorData):
        data.sensors, data.readings = read_saved_readings(reader, data.comm)
    if "noise of fields" in reader.values:
        data.given_noise = np.array(reader.values["noise of fields"], dtype=np.float64)
    return data


def write_hyperparameters(writer: ArchiveWriter, hyper: Hyperparameters) -> None:
    """Add the hyper-parameters and their origins."""
    writer.values["hyperparameters"] = hyper.to_dict()
    writer.values["provenance"] = dataclasses.asdict(hyper.provenance)


@reports_damage
def read_hyperparameters(reader: ArchiveReader) -> Hyperparameters:
    """Read the hyper-parameters and their origins."""
    saved = reader.values["provenance"]
    origins = {
        name: tuple(Origin(**o | {"value": checked_value(name, o["value"])}) for o in found)
        for name, found in saved["origins"].items()
    }
    provenance = Provenance(origins, tuple(saved["state_names"]), tuple(saved["control_names"]))
    return Hyperparameters(**reader.values["hyperparameters"], provenance=provenance)


def _fit_spaces(data: DiscrepancyData) -> dict[str, Space | None]:
    """Name the arrays of a fit, with the space of each that is distributed."""
    return {
        "coefficients": data.state_space,
        "explored": data.control_space,
        "weight_gradients": data.control_space,
        "origin_weights": None,
        "shifts": None,
        "mixing": None,
    }


def _write_fit(writer: ArchiveWriter, posterior: DiscrepancyPosterior) -> None:
    for name, space in _fit_spaces(posterior.data).items():
        if space is None:
            writer.add_array(f"posterior/{name}", getattr(posterior.fit, name))
        else:
            writer.add_block(f"posterior/{name}", space, getattr(posterior.fit, name))


def _read_fit(reader: ArchiveReader, prior: DiscrepancyPrior) -> DiscrepancyPosterior:
    arrays = {
        name: reader.block(f"posterior/{name}", space)
        if space
        else reader.array(f"posterior/{name}")
        for name, space in _fit_spaces(prior.data).items()
    }
    return DiscrepancyPosterior(prior, Fit(**arrays))
