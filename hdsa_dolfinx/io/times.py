"""The times in a file, which a restarted run repeats."""

import numpy as np
import numpy.typing as npt

# A restart reaches the same time by another sum of steps.
_ROUNDING = 1e-12


def same_time_groups(times: npt.NDArray[np.float64]) -> list[npt.NDArray[np.intp]]:
    """Return the indices of each distinct time, by increasing time and then in their order."""
    order = np.argsort(times, kind="stable")
    later = np.diff(times[order]) > _ROUNDING * np.abs(times[order[1:]])
    return [np.sort(group) for group in np.split(order, 1 + np.flatnonzero(later))]
