"""The variance of each row of a Gaussian, from a few exact samples and many rough ones."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.blocks import Array, global_sum

# The share of the rows that may miss the error, which is itself only estimated.
_OUTLIERS = 0.01
# A variance below this share of its component's mean is measured against that share.
_NEGLIGIBLE = 1e-3
# The share of the squared error that is left to the exact samples.
_OF_EXACT = 1 / 3


class TwoLevelVariance:
    """The ratio estimator, with the rough samples' squares as the control variate.

    If rough samples differ from exact ones by ε, then n of them, with m that are also exact, give
    a variance with the squared relative error 2 / n + 4 ε² (1 / m - 1 / n).

    Args:
        comm: The communicator.
        known: A variance that is known exactly, and is added.
        components: The rows of each part that has its own units.

    Attributes:
        count: n.
        pairs: m.
    """

    def __init__(self, comm: MPI.Intracomm, known: Array, components: Sequence[Any]) -> None:
        self._comm, self._known, self._components = comm, known, components
        self._exact, self._mixed, self._paired, self._rough = np.zeros((4, len(known)))
        self.count = self.pairs = 0

    def add(self, rough: Array, exact: Array | None = None) -> None:
        """Add a block of rough samples, and perhaps the exact ones for the same noise."""
        squares = _row_dots(rough, rough)
        self._rough += squares
        self.count += rough.shape[1]
        if exact is not None:
            self._paired += squares
            self._exact += _row_dots(exact, exact)
            self._mixed += _row_dots(exact, rough)
            self.pairs += rough.shape[1]

    @property
    def estimate(self) -> Array:
        """The variance of each row."""
        return self._known + self._sampled

    def lacks_exact(self, samples: int) -> bool:
        """Whether rough samples alone are no way to the error of so many exact ones. Collective."""
        return self.pairs < samples and self._exceeds(self._of_pairs, _OF_EXACT * 2 / samples)

    def lacks_rough(self, samples: int) -> bool:
        """Whether the error is above that of so many exact samples. Collective."""
        errors = 2 / self.count + self._of_pairs * (1 - self.pairs / self.count)
        return self.pairs < samples and self._exceeds(errors, 2 / samples)

    @property
    def _sampled(self) -> Array:
        spread = _ratio(self._rough / self.count, self._paired / self.pairs, 1.0)
        return spread * self._exact / self.pairs

    @property
    def _of_pairs(self) -> Array:
        """4 ε² / m, where ε is what no factor on a row's rough samples explains."""
        explained = _ratio(self._mixed, self._exact, 0.0) * _ratio(self._mixed, self._paired, 0.0)
        return 4 * (1 - explained) / self.pairs

    def _exceeds(self, errors: Array, limit: float) -> bool:
        """Compare the squared errors of the sampled part, once they are relative to the whole."""
        scales = self.estimate
        for rows in self._components:
            total, count = global_sum(self._comm, [scales[rows].sum(), len(scales[rows])])
            scales[rows] = np.maximum(scales[rows], _NEGLIGIBLE * total / max(count, 1))
        within = errors * _ratio(self._sampled, scales, 0.0) ** 2 <= limit
        return not mostly(self._comm, within[self._exact > 0])


def mostly(comm: MPI.Intracomm, holds: npt.NDArray[np.bool_]) -> bool:
    """Whether something holds in all rows but a few. Collective."""
    missed, rows = global_sum(comm, [int(np.sum(~holds)), len(holds)])
    return bool(missed <= _OUTLIERS * rows)


def _row_dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def _ratio(top: Array, bottom: Array, otherwise: float) -> Array:
    return np.divide(top, bottom, out=np.full(len(top), otherwise), where=bottom > 0)
