"""Sensors and their readings in our own files."""

from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.io.archive.objects import reports_damage
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.sensors.fit import SensorFit
from hdsa_dolfinx.prior.sensors.sensors import Sensors
from hdsa_dolfinx.problems.base import Problem

_OF_THE_SENSORS = ("points", "components", "noise", "times")
_OF_THE_FIT = ("predicted", "std", "noise", "outline")


class SavedSensors(Sensors):
    """What a file keeps of sensors. They can be shown, but cannot read a state."""

    def __init__(self, reader: ArchiveReader, comm: MPI.Intracomm) -> None:
        saved, self.comm = reader.values["sensors"], comm
        self.names, self.shape = tuple(saved["names"]), tuple(saved["shape"])
        for name in _OF_THE_SENSORS:
            there = f"sensors/{name}" in reader
            setattr(self, name, reader.array(f"sensors/{name}") if there else None)
        if self.points is None:
            self.points, self.components = np.empty((0, 3)), np.empty(0, np.intp)
        self.members = self.shape[: -1 if self.times is None else -2]
        self.forms = [None] * (len(self.names) - len(self.points))

    def __getattr__(self, name: str) -> NoReturn:
        if name not in ("probe", "problem"):
            raise AttributeError(name)
        raise ValueError(
            "These sensors come from a file, so they cannot read a state. Pass load_study the "
            "problem, and your sensors too if any is a form."
        )

    def remade(self, problem: Problem) -> Sensors:
        """Return sensors that can read, unless any is a form. Collective."""
        if self.forms:
            return self
        options: dict[str, Any] = {name: getattr(self, name) for name in _OF_THE_SENSORS}
        return Sensors(problem, names=self.names, **options)

    def require_same(self, sensors: Sensors, where: object) -> None:
        """Raise ``ValueError`` unless other sensors read the same. Their noise may differ."""
        for name in ("names", "shape", "components", "points", "times"):
            saved, given = np.array(getattr(self, name)), np.array(getattr(sensors, name))
            if saved.dtype.kind == given.dtype.kind == "f" and saved.shape == given.shape:
                same = np.allclose(saved, given, 0, 1e-9 * np.abs(saved).max(initial=0.0))
            else:
                same = np.array_equal(saved, given)
            if not same:
                raise ValueError(f"The sensors of {where} differ from those given, in their {name}")


def write_readings(writer: ArchiveWriter, sensors: Sensors, readings: Array) -> None:
    """Add sensors without their forms, and readings with the run first."""
    writer.values["sensors"] = {"names": sensors.names, "shape": sensors.shape}
    for name in _OF_THE_SENSORS:
        if (array := getattr(sensors, name)) is not None and len(array):
            writer.add_array(f"sensors/{name}", array)
    writer.add_array("sensors/readings", readings)


@reports_damage
def read_saved_readings(reader: ArchiveReader, comm: MPI.Intracomm) -> tuple[SavedSensors, Array]:
    """Do the reverse of ``write_readings``. Collective."""
    sensors = SavedSensors(reader, comm)
    return sensors, reader.array("sensors/readings").reshape(-1, *sensors.shape)


def write_sensor_fit(writer: ArchiveWriter, fit: SensorFit | None) -> None:
    """Add what a fit holds beyond its sensors and their readings."""
    if fit is not None:
        writer.values["odd sensors"] = fit.odd
        for name in _OF_THE_FIT:
            if (array := getattr(fit, name)).size:
                writer.add_array(f"sensor fit/{name}", array)


@reports_damage
def read_sensor_fit(reader: ArchiveReader, comm: MPI.Intracomm) -> SensorFit | None:
    """Return the fit, if the file has one. Collective."""
    if "odd sensors" not in reader.values:
        return None
    sensors, readings = read_saved_readings(reader, comm)
    arrays = {"outline": np.empty((0, 2, 3))}
    arrays |= {n: reader.array(key) for n in _OF_THE_FIT if (key := f"sensor fit/{n}") in reader}
    odd = tuple(reader.values["odd sensors"])
    return SensorFit(sensors.names, sensors.points, sensors.times, readings, odd=odd, **arrays)
