"""Smoothness and time weights of one component, from its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.covariance.factory import Smoothness
from hdsa_dolfinx.linalg.blocks import Array, column_maxima
from hdsa_dolfinx.prior.correlation.length import correlation_lengths, time_correlation_length
from hdsa_dolfinx.prior.provenance import Origin
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.estimates import typical_member
from hdsa_dolfinx.spaces.ensemble.space import (
    member_space,
)
from hdsa_dolfinx.spaces.field import FiniteElementSpace
from hdsa_dolfinx.spaces.series import SeriesSpace

# β = κ² over these, by the dimension of the cells, and in time.
_SPACE_DIVISORS = {1: 12, 2: 8, 3: 4}
_TIME_DIVISOR = 4
_TIME_WEIGHT_FLOOR = 0.01


class ComponentData:
    """One component of the controls or of the discrepancies, with a column per run.

    Of an ensemble it holds the members' mean. Collective.
    """

    def __init__(self, name: str, space: Space, block: Array) -> None:
        self.name, self.space, self.block = name, member_space(space), typical_member(space, block)

    def beta(self) -> Origin:
        """Return β from the mean correlation length of the snapshots. Collective."""
        spatial = self.space.spatial
        if not isinstance(spatial, FiniteElementSpace):
            return Origin(0.0, "a finite vector has no smoothness")
        lengths = correlation_lengths(spatial, self.space.snapshots(self.block))
        used = ~lengths.zero
        kappa = lengths.values[used].mean() if used.any() else lengths.domain_size
        source = f"correlation length {kappa:.4g}"
        if not used.any():
            source = f"the domain's size, {kappa:.4g}, since the data are zero"
        elif not lengths.resolved[used].all():
            source += ", with the domain's size where there is none"
            warn(
                f"{np.sum(~lengths.resolved[used])} of {used.sum()} fields of {self.name} are "
                "constant, or their correlation never falls to 0.1. The domain's size stands in "
                "for their correlation length."
            )
        return Origin(float(kappa**2 / _SPACE_DIVISORS[spatial.dimension]), source)

    def beta_t(self) -> Origin:
        """Return β_t from the mean correlation length in time. Collective."""
        assert isinstance(self.space, SeriesSpace)
        kappa, resolved = time_correlation_length(self.space, self.block)
        if not resolved and column_maxima(self.space.comm, self.block).any():
            warn(
                f"{self.name} is constant in time, or its correlation never falls to 0.1. The time "
                "span stands in for its correlation length."
            )
        source = "correlation time" if resolved else "the time span,"
        return Origin(float(kappa**2 / _TIME_DIVISOR), f"{source} {kappa:.4g}")

    def alpha_t(self) -> Origin:
        """Return α_t from the mean squared norm in space at each time. Collective."""
        norms = self.space.spatial.norms(self.space.snapshots(self.block))
        squares = np.mean(norms.reshape(-1, self.block.shape[1]) ** 2, axis=1)
        if not squares.any():
            return Origin((1.0,) * len(squares), "even, since the data are zero")
        weights = squares / squares.max() + _TIME_WEIGHT_FLOOR
        return Origin(tuple(weights.tolist()), "the data's squared norm at each time")


def smoothness_of(found: Mapping[str, Origin], anisotropy: Any, robin: bool) -> Smoothness:
    """Collect ``beta``, and ``alpha_t`` and ``beta_t`` if there are any, for a covariance."""
    tensor = None if anisotropy is None else np.array(anisotropy)
    if "beta_t" not in found:
        return Smoothness(found["beta"].value, tensor, robin, correlated=True)
    weights = np.array(found["alpha_t"].value)
    return Smoothness(
        found["beta"].value, tensor, robin, weights, found["beta_t"].value, correlated=True
    )
