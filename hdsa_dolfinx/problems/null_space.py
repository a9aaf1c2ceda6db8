"""The states that a PDE leaves undetermined, such as the constant in an enclosed pressure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.collective import require
from hdsa_dolfinx.linalg.blocks import Array, column_maxima, inner, orthonormalize
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.lists import ListSpace, is_list_of_fields


@dataclass(frozen=True)
class NullSpace:
    """A few directions N, and the projection Π = I - N Cᵀ that removes them. It is collective.

    Attributes:
        space: The space of one snapshot.
        vectors: N, orthonormal in the mass matrix.
        duals: C = M N. A state with Cᵀu = 0 has none of the directions in it.
    """

    space: Space
    vectors: Array
    duals: Array

    @classmethod
    def of(
        cls, space: Space, states: Any, fixed: npt.NDArray[np.bool_] | None = None
    ) -> "NullSpace | None":
        """Read the user's ``nullspace``, which must vanish in the ``fixed`` rows."""
        if states is None or (isinstance(states, list | tuple) and not states):
            return None
        single = is_list_of_fields(states) and isinstance(space, ListSpace)
        listed = [states] if single or not isinstance(states, list | tuple) else states
        vectors = space.pack(listed, "nullspace")
        free = np.ones((space.size, 1), dtype=bool) if fixed is None else ~fixed[:, None]
        on_boundary, largest = (column_maxima(space.comm, b) for b in (~free * vectors, vectors))
        if np.any(on_boundary > 1e-10 * largest):
            raise ValueError("nullspace has a state that is not zero on the Dirichlet dofs")
        vectors = orthonormalize(space.comm, free * vectors, tolerance=1e-10)
        independent = vectors.shape[1] == len(listed)
        require(space.comm, independent, "nullspace has a state that is zero or repeats the others")
        duals = free * space.mass(vectors)
        scaling = np.linalg.inv(np.linalg.cholesky(inner(space.comm, vectors, duals))).T
        return cls(space, vectors @ scaling, duals @ scaling)

    def remove(self, primal: Array) -> Array:
        """Apply Π to states, or to each snapshot of series of them."""
        return self._without(self.vectors, self.duals, primal)

    def remove_transpose(self, dual: Array) -> Array:
        """Apply Πᵀ."""
        return self._without(self.duals, self.vectors, dual)

    def balance(self, residuals: Array) -> Array:
        """Remove from residuals the uniform source C μ that makes the equations solvable."""
        return self.remove_transpose(residuals)

    def _without(self, left: Array, right: Array, block: Array) -> Array:
        steps = self.space.comm.allreduce(len(block)) // self.space.global_size
        snapshots = block.reshape(self.space.size, steps * block.shape[1])
        return block - (left @ inner(self.space.comm, right, snapshots)).reshape(block.shape)
