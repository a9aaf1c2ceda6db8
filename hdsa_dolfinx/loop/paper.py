"""The loop with the paper's prior."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import orthonormalize
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.loop.journal import agree
from hdsa_dolfinx.loop.strategy import Standing
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, fit_runs
from hdsa_dolfinx.posterior.update import OptimumUpdate, confined
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.estimation import estimate_hyperparameters
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.runs import ROUNDED
from hdsa_dolfinx.problems.bounds import Bounds

# Runs that nearly lie in a plane say little across it, so each should add this share of its length.
_WELL_SPREAD = (0.2, 0.02)


class PaperStanding(Standing):
    """Estimates the hyper-parameters after each run, calibrates, and continues."""

    _patience = 0

    @property
    def converged(self) -> bool:
        """Whether the expected gain is small beside the gain so far."""
        stays = agree(self._space, self._anchor, self._guess, ROUNDED)
        return self.feasible and (stays or self.expected_gain <= self._enough)

    def _correct(self, data: DiscrepancyData, options: SolverOptions) -> OptimumUpdate:
        settings, posterior = self._settings, self._calibrate(data)

        def within(bounds: Bounds) -> OptimumUpdate:
            return OptimumUpdate(
                self._problem, posterior, "continuation", bounds, settings.rank, options
            )

        return confined(within, settings.bounds, self._anchor, self._space)

    def _calibrate(self, data: DiscrepancyData) -> DiscrepancyPosterior:
        settings, problem = self._settings, self._problem
        hyper = settings.hyperparameters
        if not isinstance(hyper, Hyperparameters):
            hyper = estimate_hyperparameters(data, problem, settings.seed, **(hyper or {}))
        prior = DiscrepancyPrior(data, hyper)
        fit = fit_runs(prior)
        # V is square unless some controls are affine combinations of the others.
        misfit = data.centered - data.centered @ fit.mixing.T @ fit.mixing
        noise = prior.noise_variances[:, None]
        if len(fit.mixing) < len(data) and np.any(prior.space.component_norms(misfit) ** 2 > noise):
            fit = fit_runs(prior, self._local_runs(prior))
        return DiscrepancyPosterior(prior, fit)

    def _local_runs(self, prior: DiscrepancyPrior) -> list[int]:
        """Return the runs nearest to the best one of which the others are affine combinations.

        Where an affine δ cannot fit them all, a compromise with distant runs would hold the loop
        short of the optimum. It happens once there are more runs than a finite control needs.
        """
        changes = prior.data.controls.array - self._anchor
        nearest, *others = np.argsort(self._space.norms(changes), kind="stable").tolist()
        features = prior.features(changes - changes[:, [nearest]])
        comm = self._space.comm
        rank = orthonormalize(comm, features[:, others]).shape[1]
        for least_new in _WELL_SPREAD:
            kept, basis = [nearest], features[:, :0]
            for run in others:
                wider = orthonormalize(comm, np.hstack([basis, features[:, [run]]]), least_new)
                if wider.shape[1] > basis.shape[1]:
                    kept, basis = [*kept, run], wider
            if basis.shape[1] == rank:
                return sorted(kept)
        return sorted([nearest, *others])
