"""Randomised traces, deflated by the operator's leading modes (Hutch++; Meyer et al., 2021)."""

from contextlib import AbstractContextManager
from typing import Self

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.blocks import (
    Array,
    Operator,
    batches,
    in_batches,
    inner,
    orthonormalize,
)
from hdsa_dolfinx.linalg.noise import Keys, make_stream_ids, standard_normal
from hdsa_dolfinx.linalg.panels import recycling
from hdsa_dolfinx.linalg.sparse import SMALL_ROWS, kernels_for

_MODES = 32
_PROBES_PER_ROUND, _MIN_PROBES, _MAX_PROBES = 16, 32, 128
_TARGET_ERROR = 0.005
_EXACT_UP_TO = 256
# The errors of a large mesh's solves. Any sketch gives an unbiased trace, so it needs the least.
_SKETCH_ERROR, _FORM_ERROR = 1e-3, 1e-5


def for_statistics(size: int, error: float = _FORM_ERROR) -> AbstractContextManager[None]:
    """On a large mesh, let solves be inexact where they only enter a mean over random draws."""
    return inexactly(error if size > SMALL_ROWS else 0.0)


class Estimate(float):
    """A float that knows its ``standard_error``, which is zero if it is exact."""

    standard_error: float

    def __new__(cls, value: float, standard_error: float = 0.0) -> Self:
        """Attach a standard error to a value."""
        estimate = super().__new__(cls, value)
        estimate.standard_error = float(standard_error)
        return estimate

    @classmethod
    def mean_of(cls, draws: Array) -> Self:
        """Return the mean of independent draws."""
        return cls(draws.mean(), draws.std(ddof=1) / np.sqrt(len(draws)))

    @property
    def relative_error(self) -> float:
        """The standard error as a share of the value."""
        return self.standard_error / abs(self) if self else 0.0

    def times(self, factor: float) -> "Estimate":
        """Multiply by an exact factor."""
        return Estimate(self * factor, self.standard_error * abs(factor))


class SplitNoise:
    """White noise, split into its part along an operator's leading modes and the rest. Collective.

    The first part can be integrated exactly, or sampled cheaply, and the rest varies little. The
    modes need only be rough: estimates are unbiased for any orthonormal ``basis``.

    Args:
        comm: The communicator.
        keys: The rows' noise keys.
        operator: A symmetric positive semi-definite operator.
        seed: The seed.
        complete_up_to: With no more rows than this, the basis spans everything.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        keys: Keys,
        operator: Operator,
        seed: int,
        complete_up_to: int = _MODES,
    ) -> None:
        self._comm, self._keys, self._seed = comm, keys, seed
        size = comm.allreduce(len(keys))
        self._kernels = kernels_for(comm, size)
        self.complete = size <= complete_up_to
        if self.complete:
            self.basis = 1.0 * (keys[:, None] == np.sort(np.concatenate(comm.allgather(keys))))
            return
        sketch = standard_normal(keys, make_stream_ids(seed, "sketch", _MODES), self._kernels)
        in_batches(operator, sketch, batches(_MODES, size // comm.size), out=sketch)
        self.basis = orthonormalize(comm, sketch)

    def rest(self, count: int, start: int = 0) -> Array:
        """Return white noise with its part along the basis removed. Collective."""
        stream_ids = make_stream_ids(self._seed, "probe", count, start)
        noise = standard_normal(self._keys, stream_ids, self._kernels)
        noise -= self.basis @ inner(self._comm, self.basis, noise)
        return noise


@event("Trace")
@recycling()
def estimate_trace(
    comm: MPI.Intracomm, keys: Keys, operator: Operator, quadratic_form: Operator, seed: int
) -> Estimate:
    """Estimate the whole trace of a symmetric positive semi-definite operator A. Collective.

    Args:
        comm: The communicator.
        keys: The rows' noise keys.
        operator: A.
        quadratic_form: The diagonal of ``xᵀ A x``, which may cost half as much as A.
        seed: The seed.
    """
    size = comm.allreduce(len(keys))
    with for_statistics(size, _SKETCH_ERROR):
        noise = SplitNoise(comm, keys, operator, seed, _EXACT_UP_TO)

    def forms(block: Array) -> Array:
        with for_statistics(size):
            return quadratic_form(block)

    parts = batches(noise.basis.shape[1], size // comm.size)
    leading = sum(forms(noise.basis[:, part]).sum() for part in parts)
    if noise.complete:
        return Estimate(leading)
    draws = np.empty(0)
    while len(draws) < _MAX_PROBES:
        draws = np.append(draws, forms(noise.rest(_PROBES_PER_ROUND, len(draws))))
        trace = Estimate.mean_of(leading + draws)
        if len(draws) >= _MIN_PROBES and trace.relative_error <= _TARGET_ERROR:
            break
    return trace
