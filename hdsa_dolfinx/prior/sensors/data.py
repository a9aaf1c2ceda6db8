"""Runs that consist of readings."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx._core.shown import counted
from hdsa_dolfinx.linalg.blocks import column_maxima
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.sensors.sensors import Sensors
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.samples import Samples


@documented("with_run sensors controls readings state_space control_space")
class SensorData(DiscrepancyData):
    """The controls at which the high-fidelity model was run, and what the sensors read. Collective.

    It goes to ``correct_optimum``, whose ``update.data.discrepancies`` are then estimates.

    Args:
        sensors: What was measured.
        controls: The controls.
        readings: For each run, the measured values, not their differences from the model's. They
            are an array of ``sensors.shape``, a dict by name, or a ``TimeSeries`` of either, which
            is interpolated. In an ensemble's list, ``None`` stands for a member that was not run.
        **options: As in ``DiscrepancyData``, such as ``bcs`` or ``state_names``.

    Attributes:
        sensors: What was measured.
        controls: The controls, as ``Samples``.
        readings: An array with the readings of each run.
        state_space: The ``Space`` of the states.
        control_space: That of the controls.
    """

    def __init__(
        self, sensors: Sensors, controls: Sequence[Value], readings: Sequence[Any], **options: Any
    ) -> None:
        require_sensors(sensors)
        problem, space = sensors.problem, sensors.problem.state_space
        with collective_errors(sensors.comm):
            for name, values in (("controls", controls), ("readings", readings)):
                if not isinstance(values, list | tuple | Samples | np.ndarray):
                    raise ValueError(
                        f"{name} must be a list with one entry per run, not {type(values).__name__}"
                    )
            if len(controls) != len(readings) or not len(controls):
                raise ValueError(
                    "controls and readings must have an entry for each run, and at least one, but "
                    f"their lengths are {len(controls)} and {len(readings)}"
                )
            if "noise" in options:
                raise ValueError("The noise of readings goes to Sensors")
        unknown = Samples(space, np.zeros((space.size, len(controls))))
        options["problem"] = problem
        super().__init__(controls, unknown, **options)
        rows = [sensors.packed(run, f"readings[{k}]") for k, run in enumerate(readings)]
        self.sensors, self.readings = sensors, np.reshape(rows, (-1, *sensors.shape))

    def __repr__(self) -> str:
        return f"SensorData({counted(len(self), 'run')}, {counted(len(self.sensors), 'sensor')})"

    @property
    def estimated(self) -> bool:
        """Whether the discrepancies are a correction's estimates, and not yet zero. Collective."""
        return bool(column_maxima(self.comm, self.discrepancies.array).any())

    def with_run(self, control: Value, readings: Any, gradient: Value | None = None) -> Any:
        """Return new data that hold one more run. Collective."""
        row = self.sensors.packed(readings, "readings").reshape(1, *self.sensors.shape)
        unknown = self.state_space.unpack(np.zeros(self.state_space.size))
        twin = copy.copy(self)
        vars(twin).update(vars(super().with_run(control, unknown, gradient)))
        twin.readings = np.concatenate([self.readings, row])
        return twin

    def require_whole(self) -> None:
        """Raise ``ValueError``, since the paper's prior is estimated from whole fields."""
        raise ValueError("The paper's prior needs whole fields, not readings. Use correct_optimum.")


def require_sensors(sensors: Any) -> None:
    """Raise ``TypeError`` for anything but sensors."""
    if not isinstance(sensors, Sensors):
        raise TypeError(f"Expected Sensors, not {type(sensors).__name__}")
