"""A run's readings as the rows of a block, for the loop."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import Keys, scramble
from hdsa_dolfinx.prior.sensors.sensors import Sensors
from hdsa_dolfinx.spaces.base import Space, Value


class ReadingsSpace(Space):
    """Arrays of the sensors' shape, which may hold NaN. The first rank owns all the rows."""

    def __init__(self, sensors: Sensors) -> None:
        length, self.sensors = int(np.prod(sensors.shape)), sensors
        super().__init__(sensors.comm, 0 if sensors.comm.rank else length, length)

    @property
    def keys(self) -> Keys:
        """An identity for each reading."""
        return scramble(np.arange(self.size))

    def read(self, value: Value, name: str) -> Array:
        """Return this rank's rows of readings that every rank holds."""
        return self.sensors.read(value, name).ravel()[: self.size]

    def column(self, readings: Value, name: str) -> Array:
        """Do as ``pack`` for one run, but allow readings to be missing. Collective."""
        return self.sensors.packed(readings, name)[: self.size, None]

    def unpack(self, column: Array) -> Array:
        """Return all the readings on every rank. Collective."""
        return self.comm.bcast(np.array(column)).reshape(self.sensors.shape)

    def mass(self, primal: Array) -> Array:
        """Apply the identity."""
        return primal.copy()

    mass_solve = mass  # type: ignore[assignment]
