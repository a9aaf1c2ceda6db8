"""The time grid of a transient problem, as its forms see it."""

from collections.abc import Callable

import dolfinx.mesh
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.user_code import UserCode
from hdsa_dolfinx.spaces.series import checked_times


class Clock:
    """Sets private copies of the time and the step size, and tells the user's callback.

    Attributes:
        times: The grid.
        time: The private copy of the time.
        symbol: The user's Constant for the time, or a new one if they gave none.
        weights: The trapezoidal rule on it.
        substitutions: The copy that replaces each of the user's Constants.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        times: npt.ArrayLike,
        time: fem.Constant | None,
        step_size: fem.Constant | None,
        at_time: Callable[[float], object] | None,
    ) -> None:
        self.times = checked_times(times)
        lengths = np.diff(self.times)
        self.weights = (np.append(lengths, 0.0) + np.append(0.0, lengths)) / 2
        self._lengths = _without_rounding(lengths, np.abs(self.times).max())
        for name, symbol in (("time", time), ("step_size", step_size)):
            if symbol is not None and (not isinstance(symbol, fem.Constant) or symbol.ufl_shape):
                raise ValueError(f"{name} must be a scalar dolfinx.fem.Constant, not {symbol!r}")
        if time is not None and time is step_size:
            raise ValueError("time and step_size are the same object")
        if step_size is None and np.ptp(lengths) > 1e-6 * lengths.max():
            raise ValueError("times are not evenly spaced, so the residual needs a step_size")
        if at_time is not None and not callable(at_time):
            raise ValueError(f"at_time must be a function of the time, not {at_time!r}")
        self._at_time = None if at_time is None else UserCode(mesh.comm, at_time)
        self.time, self._step_size = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
        self.symbol = fem.Constant(mesh, 0.0) if time is None else time
        pairs = ((self.symbol, self.time), (step_size, self._step_size))
        self.substitutions = {symbol: copy for symbol, copy in pairs if symbol is not None}

    def set(self, step: int) -> None:
        """Move to ``times[step]``, at the end of the step that leads there. Collective."""
        self.time.value = self.times[step]
        self._step_size.value = self._lengths[max(step - 1, 0)]
        if self._at_time is not None:
            self._at_time(float(self.times[step]))


def _without_rounding(lengths: Array, largest_time: float) -> Array:
    """Make steps equal that differ by the rounding of the times, so that they share a matrix."""
    lengths = lengths.copy()
    for step in range(1, len(lengths)):
        slack = min(4 * np.spacing(largest_time), 1e-9 * lengths[step])
        if abs(lengths[step] - lengths[step - 1]) <= slack:
            lengths[step] = lengths[step - 1]
    return lengths
