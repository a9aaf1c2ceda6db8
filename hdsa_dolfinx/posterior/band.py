"""The spread of an optimum, within its bounds and constraints."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import Keys
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.posterior.feasible import FeasibleSet
from hdsa_dolfinx.posterior.hessian import FreeHessian, FullInverse, ProjectedInverse
from hdsa_dolfinx.posterior.release import Release
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.posterior.spread import FullSpread, ProjectedSpread, clipped_std
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Linearization


class Band:
    """The optimum's answer to an uncertain gradient, with one point's Hessian and active set.

    Everything is collective.

    Raises:
        ValueError: If the Hessian is not positive definite.
    """

    inverse: FullInverse | ProjectedInverse
    spread: FullSpread | ProjectedSpread
    eigenvalues: Array | None = None

    def __init__(
        self,
        problem: Problem,
        point: Linearization,
        change: GradientChange,
        limits: Bounds,
        rank: int | None,
        options: SolverOptions,
    ) -> None:
        self.change, self.limits = change, limits
        self.hessian = FreeHessian(point, change.discrepancy.data.control_space, limits)
        self.feasible = FeasibleSet(problem, point, limits)
        if rank is None:
            self.inverse = FullInverse(self.hessian, options)
            self.inverse.require_definite()
            self.spread = FullSpread(change, self.inverse, self.hessian)
        else:
            covariance = change.discrepancy.control_covariance
            self.inverse = ProjectedInverse(point, covariance, rank, options, limits)
            self.spread = ProjectedSpread(change, self.inverse, self.hessian)
            self.eigenvalues = self.inverse.values
        options = SolverOptions(prefix=options.prefix + "release_")
        self.release = Release(point, limits, self.hessian.active, self.spread, options)

    def draw(self, center: Array, stream_ids: Keys) -> Array:
        """Return a block with the sample of each stream id."""
        samples = center + self.spread.draw(stream_ids)
        if self.release.matters:
            samples += self.release.draw(stream_ids)
        return self.feasible.nearest_samples(samples)

    def std(self, center: Array, stream_ids: Keys) -> Array:
        """Return the standard deviation of each row."""
        if not self.release.matters:
            variance = np.maximum(self.spread.variance(stream_ids), 0.0)
            return clipped_std(center, np.sqrt(variance), self.limits)
        moments = np.zeros((2, len(center)))
        for batch in self.hessian.space.batches(len(stream_ids)):
            deviations = self.draw(center, stream_ids[batch]) - center
            moments += [deviations.sum(axis=1), np.sum(deviations**2, axis=1)]
        mean, square = moments / len(stream_ids)
        return np.sqrt(np.maximum(square - mean**2, 0.0))
