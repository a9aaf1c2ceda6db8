"""The update of the optimum."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, column_dots
from hdsa_dolfinx.linalg.checks import whole_number
from hdsa_dolfinx.linalg.collective import warn
from hdsa_dolfinx.linalg.events import event
from hdsa_dolfinx.linalg.noise import Keys, make_tickets
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.posterior.hessian import FullInverse, ProjectedInverse
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.posterior.spread import FullSpread, ProjectedSpread
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.base import Linearization, Problem
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.distribution import Distribution


class OptimumUpdate(Distribution):
    """The distribution of the corrected optimum, as ``update_optimum`` returns it.

    It covers the uncertainty in the discrepancy, but not the error of linearising.

    Attributes:
        mean: The corrected control.
        problem: The low-fidelity problem.
        posterior: The discrepancy that it was corrected for.
        rank: The rank of the projected Hessian, or ``None`` for the full one.
        hessian_eigenvalues: The projection's eigenvalues, descending, or ``None``.
    """

    purpose = "optimum"

    def __init__(
        self,
        problem: Problem,
        posterior: DiscrepancyProcess,
        center: Array,
        spread: FullSpread | ProjectedSpread,
        hessian_eigenvalues: Array | None,
    ) -> None:
        self.problem, self.posterior, self.space = problem, posterior, posterior.data.control_space
        self.center, self.spread = center, spread
        self.mean = self.space.unpack(center[:, 0])
        self.hessian_eigenvalues = hessian_eigenvalues
        self.rank = None if hessian_eigenvalues is None else len(hessian_eigenvalues)
        self._variances: dict[tuple[int, int], Array] = {}

    def draw(self, tickets: Keys) -> Array:
        """Return a block with the sample of each ticket. Collective."""
        return self.center + self.spread.draw(tickets)

    def std(self, samples: int = 256, seed: int = 0) -> Value:
        """Return the pointwise standard deviation, as a control. Collective.

        It is exact with a projected Hessian, and for a control of up to 512 unknowns. Otherwise it
        is estimated, with a relative standard error of ``1 / √(2 samples)``.
        """
        tickets = make_tickets(seed, self.purpose, whole_number("samples", samples, 1))
        if (samples, seed) not in self._variances:
            with event("Spread", "Computing the standard deviation of the optimum"):
                self._variances[samples, seed] = self.spread.variance(tickets)
        return self.space.unpack(np.sqrt(np.maximum(self._variances[samples, seed], 0.0)))


@event("Update", "Updating the optimum")
def update_optimum(
    problem: Problem,
    posterior: DiscrepancyProcess,
    rank: int | None = None,
    *,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "hdsa_hessian_",
) -> OptimumUpdate:
    """Correct the low-fidelity optimum z̃ to z̃ - H⁻¹ Bθ. Collective.

    Warns if z̃, the first control of the data, is not stationary.

    Args:
        problem: The low-fidelity problem.
        posterior: The calibrated discrepancy. Pass the prior for prior samples of the optimum.
        rank: The number of leading modes on which the Hessian is projected, or ``None`` for all.
        petsc_options: Options for the Hessian's KSP, or for SLEPc's EPS with a rank.
        petsc_options_prefix: The prefix under which options are read from PETSc's database.

    Raises:
        ValueError: If the Hessian is not positive definite.
    """
    if not isinstance(posterior, DiscrepancyProcess):
        raise TypeError(f"Expected a posterior or a prior, not {type(posterior).__name__}")
    data, options = posterior.data, SolverOptions(petsc_options, petsc_options_prefix)
    data.require_spaces_of(problem)
    space = data.control_space
    if rank is not None and whole_number("rank", rank, 1) > space.global_size:
        raise ValueError(f"rank is {rank}, but the control has only {space.global_size} unknowns")

    point = problem.linearize(data.optimum)
    change = GradientChange(point, posterior)
    mean_change = change.mean()
    _warn_if_not_stationary(point, mean_change, space)
    if rank is None:
        full = FullInverse(point, space, options)
        full.require_definite()
        center = data.optimum - full.solve(mean_change)
        return OptimumUpdate(problem, posterior, center, FullSpread(change, full, space), None)
    projected = ProjectedInverse(point, posterior.control_covariance, rank, options)
    center = data.optimum - projected.solve(mean_change)
    spread = ProjectedSpread(change, projected)
    return OptimumUpdate(problem, posterior, center, spread, projected.values)


def _warn_if_not_stationary(point: Linearization, change: Array, space: Space) -> None:
    """Warn if the gradient matters beside the discrepancy's, and is more than solver noise."""
    duals = np.hstack([point.gradient, change, point.hessian(point.control)])
    gradient, caused, scale = np.sqrt(column_dots(space.comm, duals, space.mass_solve(duals)))
    if gradient > max(1e-2 * caused, 1e-6 * scale):
        warn(
            "The first control of the data is not a stationary point of the low-fidelity problem: "
            f"the gradient there has the norm {gradient:.3g}, beside the {caused:.3g} that the "
            "discrepancy adds. The update assumes an optimum, so use problem.optimize() first."
        )
