"""Functions of a symmetric operator: by its eigenvectors if it is small, or else by Lanczos."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.linalg

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.memory import require_memory
from hdsa_dolfinx.linalg.accuracy import exactly
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots, global_sum, inner, unit_columns
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.spaces.base import Space

type Scalar = Callable[[Array], Array]

DENSE_UP_TO = 512
_MOST_STEPS = 2000
_RITZ_STEPS = 40
_TOLERANCE = 1e-9
# The Lanczos bases of the columns that go together hold at most this many entries on a rank.
_BASIS_ENTRIES = 2**25


class OperatorFunctions:
    """Applies f(B) for a symmetric B. Its methods are collective.

    SLEPc's MFN takes one column at a time, and its square root fails on a singular B.
    """

    def __init__(self, space: Space, operator: Operator) -> None:
        self._space, self._comm, self._operator = space, space.comm, operator
        self.dense = space.global_size <= DENSE_UP_TO

    def __matmul__(self, block: Array) -> Array:
        """Apply B."""
        return self.apply(lambda values: values, block) if self.dense else self._operator(block)

    @cached_property
    @exactly()
    def extremes(self) -> tuple[float, float]:
        """The least and the largest eigenvalue. For a large B they are Ritz values, within them."""
        if self.dense:
            values = self._eigenpairs[0]
        else:
            start = self._space.white_noise(make_stream_ids(0, "Ritz values", 1))
            *_, (_, diagonal, coupling) = self._lanczos(start, _RITZ_STEPS)
            values = scipy.linalg.eigvalsh_tridiagonal(diagonal[:, 0], coupling[:-1, 0])
        return float(values[0]), float(values[-1])

    def apply(self, function: Scalar, block: Array) -> Array:
        """Apply f(B). For a small B, f maps a column of eigenvalues to one or to one per column."""
        if self.dense:
            values, vectors = self._eigenpairs
            return vectors @ (function(values[:, None]) * inner(self._comm, vectors, block))
        rows = self._space.global_size // self._comm.size + 1
        width, result = max(_BASIS_ENTRIES // (_MOST_STEPS * rows), 1), np.empty(block.shape)
        for first in range(0, block.shape[1], width):
            part = slice(first, first + width)
            result[:, part] = self._iterate(function, block[:, part])
        return result

    @cached_property
    @exactly()
    def _eigenpairs(self) -> tuple[Array, Array]:
        units = unit_columns(self._comm, self._space.size, slice(0, self._space.global_size))
        matrix = inner(self._comm, units, self._operator(units))
        values, vectors = self._comm.bcast(np.linalg.eigh((matrix + matrix.T) / 2))
        return values, units @ vectors

    @exactly()
    def _iterate(self, function: Scalar, block: Array) -> Array:
        """Take Lanczos steps until the coordinates of f(B) x in the basis settle."""
        lengths, previous = np.sqrt(column_dots(self._comm, block, block)), np.zeros((0, 1))
        for basis, diagonal, coupling in self._lanczos(block, _MOST_STEPS):
            found = np.empty(diagonal.shape)
            for column in range(block.shape[1]):
                values, vectors = scipy.linalg.eigh_tridiagonal(
                    diagonal[:, column], coupling[:-1, column]
                )
                found[:, column] = vectors @ (function(values) * vectors[0])
            change = found - np.pad(previous, ((0, len(found) - len(previous)), (0, 0)))
            settled = np.linalg.norm(change, axis=0) <= _TOLERANCE * np.linalg.norm(found, axis=0)
            if self._comm.bcast(np.all(settled | (coupling[-1] == 0))):
                return lengths * (found.T[:, None] @ basis)[:, 0].T
            previous = found
        raise ConvergenceError(
            f"The square root of the given covariance did not converge in {_MOST_STEPS} Lanczos "
            "steps. Give it as elliptic, or give its factor."
        )

    def _lanczos(self, start: Array, most: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the bases, with the axes (column, step, row), and the tridiagonal matrices."""
        comm, (rows, columns) = self._comm, start.shape
        basis, (diagonal, coupling) = np.empty((columns, 0, rows)), np.zeros((2, most, columns))
        vector, length = start, np.sqrt(column_dots(comm, start, start))
        for step in range(most):
            if step == basis.shape[1]:
                more = min(max(step // 4, 10), most - step)
                needed = 8 * columns * rows * (step + more)
                require_memory(comm, needed, "The Lanczos basis", "Give the covariance's factor.")
                basis = np.pad(basis, ((0, 0), (0, more), (0, 0)))
            vector = vector / np.where(length > 0, length, np.inf)
            basis[:, step], known = vector.T, basis[:, : step + 1]
            image = np.ascontiguousarray(self._operator(vector).T)[:, :, None]
            for _ in range(2):
                products = global_sum(comm, known @ image)
                image -= known.mT @ products
                diagonal[step] += products[:, step, 0]
            vector = np.ascontiguousarray(image[:, :, 0].T)
            length = np.sqrt(column_dots(comm, vector, vector))
            # What is left after an invariant subspace is rounding.
            length *= length > 1e-14 * np.abs(diagonal).max(axis=0)
            coupling[step] = length
            if step + 1 == basis.shape[1] or not length.any():
                yield known, diagonal[: step + 1], coupling[: step + 1]
                if not length.any():
                    return
