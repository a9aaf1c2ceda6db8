"""The user's description of what is measured."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl

from hdsa_dolfinx._core.collective import collective_errors, require
from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx._core.shown import counted
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.data.arguments import require_problem
from hdsa_dolfinx.prior.sensors.points import checked_points, point_matrix, real_numbers
from hdsa_dolfinx.prior.sensors.probe import Probe
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.ensemble.space import EnsembleSpace
from hdsa_dolfinx.spaces.series import TimeSeries


@documented("measure names points times noise shape")
class Sensors:
    """What a run measures: the state's values at some points, and then some forms. Collective.

    Every rank gives the same arguments, and has all the readings. NaN is a missing reading.

    Example:
        ```py
        sensors = hdsa.Sensors(problem, points=[[0.2, 0.5], [0.8, 0.5]], forms=[u * ds], noise=0.5)
        hdsa.correct_optimum(problem, hdsa.SensorData(sensors, controls, readings))
        ```

    Args:
        problem: The low-fidelity problem.
        points: A row of coordinates for each point. If a shape is the control, they move with it.
        forms: Scalar forms of the problem's state, which may be nonlinear, or linear forms with
            a test function in its place.
        noise: The standard deviation of a reading, one for each sensor, or the sensors' covariance
            matrix. Times, members and runs are independent. By default it is estimated.
        names: One for each sensor, as in the header of a table.
        components: The component of the state that the points read, or one for each point. By
            default each point has a sensor for every component in turn.
        times: When a transient state is read. By default, at the problem's times.

    Attributes:
        names: The name of each sensor.
        points: The three coordinates of each sensor that is at a point.
        times: When they are read, or ``None``.
        noise: Each sensor's standard deviation, their covariance matrix, or ``None``.
        shape: That of one run's readings: any members, any times, and the sensors.
    """

    def __init__(
        self,
        problem: Problem,
        points: npt.ArrayLike | None = None,
        forms: Sequence[ufl.Form] = (),
        noise: npt.ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
        components: int | Sequence[int] | None = None,
        times: npt.ArrayLike | None = None,
    ) -> None:
        require_problem(problem)
        self.problem, space = problem, problem.state_space
        self.comm, self.forms = space.comm, [forms] if isinstance(forms, ufl.Form) else list(forms)
        with collective_errors(self.comm):
            self.points, numbers, self.components = checked_points(
                space.spatial, points, components
            )
            several = len(np.unique(numbers)) < len(numbers)
            pairs = zip(numbers.tolist(), self.components.tolist(), strict=True)
            usual = [f"point {k}" + (f" u{c}" if several else "") for k, c in pairs]
            self.names = _checked_names(
                names, usual + [f"form {k}" for k in range(len(self.forms))]
            )
            self.noise = _checked_noise(noise, len(self.names))
            self.times = _checked_times(times, space.times)
        for name in ("points", "components", "names", "noise", "times"):
            self._require_shared(getattr(self, name), f"The sensors' {name}")
        self.members: tuple[int, ...] = (space.count,) if isinstance(space, EnsembleSpace) else ()
        self.shape = (*self.members, *getattr(self.times, "shape", ()), len(self.names))
        at_points = point_matrix(space.spatial, self.points, self.components, self.names)
        self.probe = Probe(problem, at_points, self.forms, self.times)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Sensors({counted(len(self.points), 'point')}, {counted(len(self.forms), 'form')})"

    def measure(self, state: Value, control: Value | None = None) -> Array:
        """Return the readings of a state, without noise. Collective.

        Args:
            state: A value in the problem's state space.
            control: For forms that depend on it. By default, what the problem's control holds.
        """
        problem, given = self.problem, control is not None
        z = problem.control_space.pack([control], "control") if given else problem.initial_control()
        return self.probe.values(problem.state_space.pack([state], "state"), z).reshape(self.shape)

    def subset(self, indices: list[int]) -> "Sensors":
        """Return some of the sensors, by their ascending indices. Collective."""
        count, noise = len(self.points), self.noise
        at = [index for index in indices if index < count]
        return Sensors(
            self.problem,
            self.points[at] if at else None,
            [self.forms[index - count] for index in indices[len(at) :]],
            None if noise is None else noise[np.ix_(*[indices] * noise.ndim)],
            names=[self.names[index] for index in indices],
            components=self.components[at].tolist() if at else None,
            times=self.times,
        )

    def packed(self, readings: Any, name: str) -> Array:
        """Return one run's readings as a flat array. Collective."""
        with collective_errors(self.comm):
            flat = self.read(readings, name).ravel()
        self._require_shared(flat, name)
        return flat

    def read(self, readings: Any, name: str) -> Array:
        """Return one run's readings as an array of ``shape``, or raise. Does not communicate."""
        each = self.shape[len(self.members) :]
        if not self.members:
            found = self._of_member(readings, name, each)
        elif isinstance(readings, list | tuple | np.ndarray) and len(readings) == self.shape[0]:
            found = np.array(
                [
                    np.full(each, np.nan) if own is None else self._of_member(own, name, each)
                    for own in readings
                ]
            )
        else:
            raise ValueError(f"{name} must have an entry for each of {self.shape[0]} members")
        if np.isinf(found).any():
            raise ValueError(f"{name} has an infinite value. Give NaN for a missing reading.")
        if np.isnan(found).all():
            raise ValueError(f"{name} has no reading: all are NaN")
        return found

    def _of_member(self, readings: Any, name: str, shape: tuple[int, ...]) -> Array:
        if isinstance(readings, TimeSeries) and self.times is not None:
            rows = [self._of_member(row, name, shape[1:]) for row in readings]
            return at_times(self.times, readings.times, np.array(rows))
        if isinstance(readings, Mapping):
            if lacking := [each for each in self.names if each not in readings]:
                raise ValueError(f"{name} lacks the sensor {lacking[0]!r}. Give it NaN.")
            columns = real_numbers([readings[each] for each in self.names])
            readings = readings if columns is None else columns.T
        if (found := real_numbers(readings)) is None:
            raise ValueError(
                f"{name} must be an array of real numbers, not {type(readings).__name__}. For the "
                "readings of a state, call sensors.measure."
            )
        if np.squeeze(found).shape != tuple(length for length in shape if length > 1):
            times = f" at each of {shape[0]} times" if len(shape) > 1 else ""
            raise ValueError(
                f"{name} must have a value for each of {counted(len(self), 'sensor')}{times}, but "
                f"its shape is {found.shape}"
            )
        return found.reshape(shape)

    def _require_shared(self, value: Any, name: str) -> None:
        own = repr(value) if not isinstance(value, np.ndarray) else value.tobytes()
        message = f"{name} must be the same on every rank. Give each rank all of them."
        require(self.comm, own == self.comm.bcast(own), message)


def at_times(wanted: Array, times: Array, rows: Array) -> Array:
    """Interpolate rows of readings in time. Outside a sensor's record or in a gap they are NaN."""
    # Times that have been through a file are rounded.
    found, slack = np.full((len(wanted), rows.shape[1]), np.nan), 1e-6 * np.abs(times).max()
    for column, values in zip(found.T, rows.T, strict=True):
        if not len(own := np.flatnonzero(~np.isnan(values))):
            continue
        before = np.searchsorted(times[own], wanted + slack, "right") - 1
        after = np.searchsorted(times[own], wanted - slack)
        # Sensors may take turns in the rows, so a gap is more rows than this one usually skips.
        usual = np.median(np.diff(own)) if len(own) > 1 else 0
        inside = (before >= 0) & (after < len(own))
        inside[inside] = own[after[inside]] - own[before[inside]] <= 1.5 * usual
        column[inside] = np.interp(wanted[inside], times[own], values[own])
    return found


def _checked_names(names: Sequence[str] | None, usual: list[str]) -> tuple[str, ...]:
    if not usual:
        raise ValueError("There is no sensor: give points, forms or both")
    names = usual if names is None else [names] if isinstance(names, str) else list(names)
    if len(names) != len(usual):
        raise ValueError(f"names has length {len(names)}, but there are {len(usual)} sensors")
    if bad := [name for name in names if not (isinstance(name, str) and name)]:
        raise ValueError(f"names must be strings that are not empty, not {bad[0]!r}")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"More than one sensor is named {str(repeated[0])!r}")
    return tuple(map(str, names))


def _checked_noise(noise: Any, count: int) -> Array | None:
    if noise is None:
        return None
    if (found := real_numbers(noise)) is None:
        raise ValueError(f"noise must be a number or an array of numbers, not {noise!r}")
    if found.shape not in ((), (count,), (count, count)):
        raise ValueError(
            f"noise must be one number, {count} of them or a {count} × {count} covariance matrix, "
            f"but its shape is {found.shape}"
        )
    if not np.isfinite(found).all():
        raise ValueError("noise contains NaN or infinite values")
    own = np.diag(found) if found.ndim == 2 else np.full(count, found)
    if own.min() < 0:
        raise ValueError(f"noise must not be negative, but it is {own.min():g}")
    if found.ndim < 2:
        return own
    std = np.sqrt(np.where(own > 0, own, 1.0))
    correlation = found / np.outer(std, std)
    if (
        np.abs(correlation - correlation.T).max() > 1e-8
        or np.linalg.eigvalsh(correlation)[0] < -1e-12
    ):
        raise ValueError("The covariance matrix in noise must be symmetric and positive definite")
    return found


def _checked_times(times: Any, grid: Array | None) -> Array | None:
    if times is None:
        return grid
    if grid is None:
        raise ValueError("The sensors have times, but the problem is steady")
    found = real_numbers([times] if np.isscalar(times) else times)
    if found is None or found.ndim != 1 or not len(found) or not np.all(np.diff(found) > 0):
        raise ValueError("times must be a list of times that increase")
    slack = 1e-6 * np.diff(grid).min()
    if not grid[0] - slack <= found[0] <= found[-1] <= grid[-1] + slack:
        raise ValueError(
            f"The sensors' times run from {found[0]:g} to {found[-1]:g}, but the problem's only "
            f"from {grid[0]:g} to {grid[-1]:g}"
        )
    return found
