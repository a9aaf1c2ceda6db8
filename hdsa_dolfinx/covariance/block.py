"""The covariance of a space with one component or several."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.spectral.eigen import Eigenpairs
from hdsa_dolfinx.linalg.spectral.trace import Estimate
from hdsa_dolfinx.spaces.base import Rows, Space


class BlockCovariance(Covariance):
    """C = diag(α_c C_c) over the components c.

    Each component is solved by itself, so it is as accurate as if the others were not there,
    however much their scales differ. One with α = 0 is known to be zero.

    Args:
        space: The whole space.
        parts: C_c, for each component.
        alpha: α_c, for each component.
    """

    def __init__(self, space: Space, parts: Sequence[Covariance], alpha: Sequence[float]) -> None:
        self.space, self.parts, self.variances = space, tuple(parts), tuple(alpha)

    def _active(self) -> Iterator[tuple[int, Rows, Covariance, float]]:
        for index, component in enumerate(self.space.components):
            if self.variances[index] > 0:
                yield index, component.rows, self.parts[index], self.variances[index]

    @cached_property
    def _is_one_part(self) -> bool:
        rows = np.arange(self.space.size)
        return len(self.parts) == 1 and np.array_equal(rows[self.space.components[0].rows], rows)

    def _by_component(self, operation: str, power: float, block: Array) -> Array:
        """Apply each part's ``operation``, times a power of its α."""
        if self._is_one_part and self.variances[0] > 0:
            result = getattr(self.parts[0], operation)(block)
            result *= self.variances[0] ** power
            return result
        result = np.zeros(block.shape)
        for _, rows, part, alpha in self._active():
            result[rows] = alpha**power * getattr(part, operation)(block[rows])
        return result

    def apply(self, dual: Array) -> Array:
        """Apply C."""
        return self._by_component("apply", 1, dual)

    def factor(self, white: Array) -> Array:
        """Apply L."""
        return self._by_component("factor", 0.5, white)

    def factor_transpose(self, dual: Array) -> Array:
        """Apply Lᵀ."""
        return self._by_component("factor_transpose", 0.5, dual)

    def apply_precision(self, primal: Array) -> Array:
        """Apply the pseudo-inverse of C."""
        return self._by_component("apply_precision", -1, primal)

    def shifted_solve(self, shift: Array, dual: Array) -> Array:
        """Apply (M + σ C⁻¹)⁻¹."""
        shifts = np.broadcast_to(shift, (len(self.parts), dual.shape[1]))
        primal = np.zeros(dual.shape)
        for index, rows, part, alpha in self._active():
            primal[rows] = part.shifted_solve(shifts[index] / alpha, dual[rows])
        return primal

    def shifted_factor(self, shift: Array, white: Array, more_white: Array) -> Array:
        """Sample N(0, σ (M + σ C⁻¹)⁻¹)."""
        shifts = np.broadcast_to(shift, (len(self.parts), white.shape[1]))
        primal = np.zeros(white.shape)
        for index, rows, part, alpha in self._active():
            unit = part.shifted_factor(shifts[index] / alpha, white[rows], more_white[rows])
            primal[rows] = np.sqrt(alpha) * unit
        return primal

    def trace(self, seed: int = 0) -> Estimate:
        """Return Tr(M C), the expected squared norm of a sample, untruncated. Collective.

        The result is a float with a ``standard_error``, which is usually below 0.5%. It is exact
        for up to 256 dofs per component.
        """
        traces = [part.trace(seed).times(alpha) for _, _, part, alpha in self._active()]
        # Components may share their probes, so the errors add in full.
        return Estimate(sum(traces), sum(trace.standard_error for trace in traces))

    def eigenpairs(self, threshold: float, cap: int) -> Eigenpairs:
        """Merge the components' modes."""
        found = [part.eigenpairs(threshold, cap) for part in self.parts]
        if len(found) == 1:
            return found[0]
        values = np.concatenate([pairs.values for pairs in found])
        owners = np.concatenate([np.full(len(p.values), c) for c, p in enumerate(found)])
        # Rounding keeps the order of repeated values the same on any number of ranks.
        order = np.argsort(-values.round(7), kind="stable")[:cap]
        vectors = np.zeros((self.space.size, len(order)))
        for index, (component, pairs) in enumerate(zip(self.space.components, found, strict=True)):
            columns = np.flatnonzero(owners[order] == index)
            rows = np.arange(self.space.size)[component.rows]
            vectors[np.ix_(rows, columns)] = pairs.vectors[:, : len(columns)]
        capped = len(values) > cap or any(pairs.capped for pairs in found)
        return Eigenpairs(values[order], vectors, capped)
