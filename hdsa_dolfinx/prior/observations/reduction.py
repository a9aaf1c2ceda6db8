"""From a run's readings to the few numbers that the likelihood takes."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.observations.evidence import Summary


@dataclass(frozen=True)
class Reduction:
    """Turns a run's readings into a few numbers with independent noise of variance 1.

    Attributes:
        whitening: Does so for all the readings that are not missing.
        basis: The orthonormal combinations of those that are kept.
    """

    whitening: scipy.sparse.csr_array
    basis: Array

    def summary(self, misfits: Array, slopes: Array) -> Summary:
        """Return the summary of a run's misfits, and of their slopes."""
        white = self.whitening @ np.nan_to_num(misfits)
        values = self.basis.T @ white
        rest = float(np.sum((white - self.basis @ values) ** 2))
        return Summary(values, self.reduced(slopes), rest, len(white) - len(values))

    def reduced(self, block: Array) -> Array:
        """Return those numbers for each column of readings."""
        return self.basis.T @ (self.whitening @ block)
