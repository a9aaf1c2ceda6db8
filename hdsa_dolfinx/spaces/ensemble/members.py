"""The weights of an ensemble's members, and the covariance C_e between their discrepancies."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.blocks import Array

# Modes of C_e below this share of the first are not sampled, and are raised to it to be inverted.
_LEAST_MODE = 1e-8
# A member of less weight, relative to equal shares, still has its place in the modes.
_LEAST_WEIGHT = 1e-3


class MemberCovariance:
    """C_e, taken apart into its modes in the weighted mean over the members. Collective.

    Those modes stay the same if a member is split in two, and so do the samples.

    Args:
        comm: The ranks that must hold the same modes.
        matrix: C_e, positive semi-definite.
        weights: The members' weights.
        given: Whether the user chose it, so that data do not replace it.

    Attributes:
        factor: L_e, with a column per mode, the largest first.
        variances: The weighted mean square of each column.
        definite: C_e, made definite by a negligible change.
        precision: The inverse of that.
    """

    def __init__(
        self, comm: MPI.Intracomm, matrix: Array, weights: Array, given: bool = False
    ) -> None:
        self.matrix, self.given = matrix, given
        roots = np.sqrt(np.maximum(weights, _LEAST_WEIGHT / len(weights)))[:, None]
        values, vectors = comm.bcast(np.linalg.eigh(roots * matrix * roots.T))
        values, vectors = values[::-1], vectors[:, ::-1]
        modes = vectors / roots
        first_large = np.argmax(np.abs(modes) > 0.37 * np.abs(modes).max(axis=0), axis=0)
        modes *= np.sign(modes[first_large, np.arange(len(values))])
        kept, raised = values > _LEAST_MODE * values[0], np.maximum(values, _LEAST_MODE * values[0])
        self.factor, self.variances = modes[:, kept] * np.sqrt(values[kept]), values[kept]
        self.definite = (modes * raised) @ modes.T
        self.precision = (roots * vectors / raised) @ (roots * vectors).T


def checked_weights(weights: npt.ArrayLike | None, count: int) -> Array:
    """Return the user's weights, read-only and adding up to 1, or raise ``ValueError``."""
    values = np.ones(count) if weights is None else _numbers("weights", weights)
    if values.shape != (count,):
        raise ValueError(
            f"weights must list one number for each of {count} members, but its shape is "
            f"{values.shape}"
        )
    for index, value in enumerate(values):
        if not 0 <= value < np.inf:
            raise ValueError(f"weights[{index}] is {value:g}, but must be finite and not negative")
    if not values.any():
        raise ValueError("weights are all zero")
    values /= values.max()
    values /= values.sum()
    values.flags.writeable = False
    return values


def checked_correlation(correlation: npt.ArrayLike, weights: Array) -> Array:
    """Return the user's C_e, or raise ``ValueError``."""
    matrix, count = _numbers("correlation", correlation), len(weights)
    if matrix.shape != (count, count):
        raise ValueError(
            f"correlation must have a row and a column for each of {count} members, but its "
            f"shape is {matrix.shape}"
        )
    if not np.isfinite(matrix).all():
        raise ValueError("correlation contains NaN or infinite values")
    rounding = 1e-10 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise ValueError("correlation must be symmetric and positive semi-definite")
    if not weights @ np.diag(matrix) > 0:
        raise ValueError("correlation is zero for every member that has weight")
    return (matrix + matrix.T) / 2


def _numbers(name: str, values: npt.ArrayLike) -> Array:
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, not {values!r}") from None
