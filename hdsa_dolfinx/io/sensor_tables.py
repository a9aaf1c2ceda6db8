"""A table of readings, laid out for some sensors."""

import os

from hdsa_dolfinx.io.formats import readings
from hdsa_dolfinx.io.formats.readings import Start
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.sensors.data import require_sensors
from hdsa_dolfinx.prior.sensors.sensors import Sensors, at_times


def read_readings(
    path: str | os.PathLike[str],
    sensors: Sensors,
    *,
    start: Start = None,
    decimal: str | None = None,
) -> Array:
    """Return the readings in a table, by the sensors' names. Collective.

    Each sensor has a column, a row, or a row for each time. Other channels are passed over, and a
    name may have a unit after it. A blank, ``NaN``, ``n/a`` or an overload is a missing reading.

    Args:
        path: Delimited text, as a spreadsheet or a data logger saves it.
        sensors: What was measured.
        start: The problem's time 0: a clock stamp, or a number if the times are numbers. By default
            it is the first stamp, and numbers stay as they are. Stamps count in seconds.
        decimal: ``"."`` or ``","``, for a file that could be read either way.

    Returns:
        A column for each sensor. For a transient problem there is a row for each of the sensors'
        times, which is interpolated. For a steady one the rows are the table's: one for each run,
        or a log to average.
    """
    require_sensors(sensors)
    options = {"start": start, "decimal": decimal}
    times, rows = readings.read_readings(path, sensors.names, sensors.comm, **options)  # type: ignore[arg-type]
    if sensors.times is None:
        return rows
    if times is not None:
        return at_times(sensors.times, times, rows)
    if len(rows) != len(sensors.times):
        raise ValueError(
            f"{path} has no column of times, and {len(rows)} rows for {len(sensors.times)} times"
        )
    return rows
