"""Save a survey, to look at it on another machine and on any number of ranks."""

import dataclasses
import os
from pathlib import Path

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.io.archive.objects import reports_damage
from hdsa_dolfinx.io.archive.study import (
    read_data,
    read_hyperparameters,
    write_data,
    write_hyperparameters,
)
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.metrics import StateMetrics
from hdsa_dolfinx.prior.survey.parts import ControlModes, StateDraws
from hdsa_dolfinx.prior.survey.survey import Survey, SurveySettings
from hdsa_dolfinx.spaces.samples import Samples

FILE_NAME = "survey.hdsa"
FORMAT_VERSION = 1
_METRICS = ("highest", "lowest", "lengths", "products")
_OF_MODES = ("values", "roughness", "lengths", "components")


def save_survey(directory: str | os.PathLike[str], survey: Survey) -> Path:
    """Save a survey with its data and meshes, as ``survey.hdsa``. Collective.

    The file is replaced atomically, so a killed job or a full disk leaves the earlier one whole.

    Returns:
        The file's path.
    """
    if not isinstance(survey, Survey):
        raise TypeError(f"Expected a Survey, not {type(survey).__name__}")
    data, draws, modes = survey.data, survey.draws, survey.modes
    writer = ArchiveWriter(data.comm, "survey", FORMAT_VERSION)
    write_data(writer, data)
    write_hyperparameters(writer, survey.hyperparameters)
    writer.values["survey"] = {
        "settings": dataclasses.asdict(survey.settings),
        "drawn_with": draws.drawn_with.to_dict(),
        "coupled": draws.coupled,
        "found_with": modes.found_with.to_dict(),
        "capped": modes.capped,
    }
    writer.add_block("draws/deviations", data.state_space, draws.deviations.array)
    writer.add_block("draws/slopes", data.state_space, draws.slopes.array)
    writer.add_array("draws/slope_maxima", draws.slope_maxima)
    writer.add_block("modes/vectors", data.control_space, modes.vectors.array)
    for name in _METRICS:
        writer.add_array(f"draws/{name}", getattr(draws.metrics, name))
        writer.add_array(f"observed/{name}", getattr(survey.observed, name))
    for name in _OF_MODES:
        writer.add_array(f"modes/{name}", getattr(modes, name))
    path = Path(directory) / FILE_NAME
    writer.write(path)
    return path


def load_survey(directory: str | os.PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> Survey:
    """Load a survey onto its saved meshes, on any number of ranks. Collective.

    Args:
        directory: The folder that it was saved in, or the file.
        comm: The ranks that load it.

    Raises:
        ValueError: If the file is truncated or damaged, or a newer release wrote it.
    """
    path = Path(directory)
    path = path if path.suffix == ".hdsa" and not path.is_dir() else path / FILE_NAME
    return _read_survey(ArchiveReader(path, comm, "survey", FORMAT_VERSION))


@reports_damage
def _read_survey(reader: ArchiveReader) -> Survey:
    data, hyper, saved = read_data(reader), read_hyperparameters(reader), reader.values["survey"]
    states, controls = data.state_space, data.control_space

    def arrays(group: str, names: tuple[str, ...]) -> list[np.ndarray]:
        return [reader.array(f"{group}/{name}") for name in names]

    draws = StateDraws(
        Hyperparameters.from_dict(saved["drawn_with"]),
        Samples(states, reader.block("draws/deviations", states)),
        Samples(states, reader.block("draws/slopes", states)),
        StateMetrics(*arrays("draws", _METRICS)),
        reader.array("draws/slope_maxima"),
        saved["coupled"],
    )
    values, roughness, lengths, components = arrays("modes", _OF_MODES)
    vectors = Samples(controls, reader.block("modes/vectors", controls))
    found_with = Hyperparameters.from_dict(saved["found_with"])
    modes = ControlModes(
        found_with, vectors, values, roughness, lengths, components, saved["capped"]
    )
    settings, observed = (
        SurveySettings(**saved["settings"]),
        StateMetrics(*arrays("observed", _METRICS)),
    )
    return Survey(DiscrepancyPrior(data, hyper), hyper, settings, draws, modes, observed)
