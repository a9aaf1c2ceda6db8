"""The arguments of the loop, checked before the first run."""

import inspect
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hdsa_dolfinx.covariance.factory import inverse_mass
from hdsa_dolfinx.interpolation.geometry import Geometry
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.loop.journal import agree
from hdsa_dolfinx.posterior.terms.candidate import Candidate
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance, substituted
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.estimation import estimate_hyperparameters
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters, checked_value, require_known
from hdsa_dolfinx.prior.runs import ROUNDED
from hdsa_dolfinx.prior.sensors.data import require_sensors
from hdsa_dolfinx.prior.sensors.sensors import Sensors
from hdsa_dolfinx.prior.sensors.space import ReadingsSpace
from hdsa_dolfinx.prior.settings import DEFAULTS, CorrectionSettings
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds

type Method = Literal["correction", "paper"]


@dataclass(frozen=True)
class Settings:
    """The arguments of ``HighFidelityLoop``, checked."""

    problem: Problem
    bounds: Bounds
    hyperparameters: Hyperparameters | Mapping[str, Any] | None
    terms: list[Candidate] | None
    data_options: Mapping[str, Any]
    radius: float | None
    rtol: float
    rank: int | None
    seed: int
    covariance: GivenCovariance = None
    tuning: CorrectionSettings = DEFAULTS
    readings: ReadingsSpace | None = None
    geometry: Geometry | None = None

    def allows(self, control: Array) -> bool:
        """Whether a control is within the bounds. Collective."""
        return agree(self.problem.control_space, control, self.bounds.clip(control), ROUNDED)


def uses_the_paper(method: Method | None, hyperparameters: Any) -> bool:
    """Whether the paper's method is chosen, by name or by its hyper-parameters."""
    if method not in (None, "correction", "paper"):
        raise ValueError(f"method must be 'correction' or 'paper', not {method!r}")
    if method == "correction" and hyperparameters is not None:
        raise ValueError("method='correction' has no hyperparameters: they are for method='paper'")
    return method == "paper" or hyperparameters is not None


def checked_hyperparameters(given: Any) -> Hyperparameters | Mapping[str, Any] | None:
    """Find a misspelt name or a wrong number now, rather than after the first costly run."""
    if isinstance(given, Hyperparameters | None):
        return given
    if not isinstance(given, Mapping):
        raise TypeError(
            f"hyperparameters must be Hyperparameters or a dict, not {type(given).__name__}"
        )
    taken = inspect.signature(estimate_hyperparameters).parameters
    options = {name for name, p in taken.items() if p.kind is p.KEYWORD_ONLY}
    pinned = {name: value for name, value in given.items() if name not in options}
    require_known(pinned)
    for name, value in pinned.items():
        if isinstance(value, numbers.Real):
            checked_value(name, value)
    return dict(given)


def checked_data_options(
    problem: Problem, options: Mapping[str, Any], covariance: GivenCovariance
) -> Mapping[str, Any]:
    """Try them on a run of zeros, so that a fault shows before the first costly run."""
    spaces = (problem.control_space, problem.state_space)
    if "gradients" in options:
        raise ValueError("Gradients go to tell, or come from high_fidelity, not in data_options")
    options = {**options, "problem": problem}
    data = DiscrepancyData(*([space.unpack(np.zeros(space.size))] for space in spaces), **options)
    if covariance is not None:
        default = inverse_mass(
            data.state_space, data.fixed, SolverOptions(prefix="hdsa_covariance_")
        )
        substituted(default, covariance, data.fixed, "state_covariance")
    return dict(options)


def checked_sensors(
    problem: Problem, sensors: Sensors | None, paper: bool, data_options: Mapping[str, Any]
) -> ReadingsSpace | None:
    """Return the space of a run's readings, if the loop has sensors. Collective."""
    if sensors is None:
        return None
    require_sensors(sensors)
    if paper:
        raise ValueError("The paper's prior needs whole fields, so it takes no sensors")
    if "noise" in data_options:
        raise ValueError("The noise of readings goes to Sensors, not in data_options")
    problem.state_space.require_same(sensors.problem.state_space, "The state of the sensors")
    return ReadingsSpace(sensors)
