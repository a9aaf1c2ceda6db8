"""From the runs so far to the next ones. It keeps no state, so a resumed loop goes the same way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx.linalg.blocks import Array, column_maxima, orthonormalize
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.loop.journal import Entry, agree
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, fit_runs
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.design import default_radius, plan_runs, trusted
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.estimation import estimate_hyperparameters
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds

# A control that has been through a file may be off by this share of its norm.
ROUNDED = 1e-6
_NO_GAIN = 1e-12
# Half-widths of the boxes to fall back on, relative to the best control's largest entry.
_BOXES = (1.0, 0.25, 0.05)
# Runs that nearly lie in a plane say little across it, so each should add this share of its length.
_WELL_SPREAD = (0.2, 0.02)


@dataclass(frozen=True)
class Settings:
    """The arguments of ``HighFidelityLoop``, checked."""

    problem: Problem
    bounds: Bounds
    hyperparameters: Hyperparameters | Mapping[str, Any]
    data_options: Mapping[str, Any]
    radius: float | None
    rtol: float
    rank: int | None
    seed: int

    def allows(self, control: Array) -> bool:
        """Whether a control is within the bounds. Collective."""
        return agree(self.problem.control_space, control, self.bounds.clip(control), ROUNDED)


class Standing:
    """Where a loop stands after some runs. Everything is collective.

    Attributes:
        objectives: J of each run, or ``None`` if it failed.
        best: The index of the best run within the bounds, or ``None`` if there is none.
    """

    def __init__(self, settings: Settings, entries: Sequence[Entry]) -> None:
        self._settings, self.entries = settings, tuple(entries)
        self._problem, self._space = settings.problem, settings.problem.control_space
        self.objectives = [
            None if run.state is None else self._problem.cost(run.state, run.control)
            for run in entries
        ]
        self._scores = [
            value if value is not None and settings.allows(run.control) else np.inf
            for run, value in zip(entries, self.objectives, strict=True)
        ]
        self.best = int(np.argmin(self._scores)) if np.isfinite(self._scores).any() else None

    @cached_property
    def _anchor(self) -> Array:
        assert self.best is not None
        return self._settings.bounds.clip(self.entries[self.best].control)

    @cached_property
    def update(self) -> OptimumUpdate:
        """The optimum of the corrected model, or failing that its optimum near the best run."""
        settings, posterior = self._settings, self._calibrate()
        options = SolverOptions(prefix="hdsa_hessian_")

        def within(bounds: Bounds) -> OptimumUpdate:
            return OptimumUpdate(
                self._problem, posterior, "continuation", bounds, settings.rank, options
            )

        try:
            return within(settings.bounds)
        except ConvergenceError as error:
            failure = error
        for width in np.multiply(_BOXES, column_maxima(self._space.comm, self._anchor)):
            box = (settings.bounds.clip(self._anchor + side * width) for side in (-1, 1))
            try:
                update = within(Bounds(*box))
            except ConvergenceError:
                continue
            if width > 0:
                warn(f"The update is confined to within {width:.3g} of the best run. {failure}")
                return update
        raise failure

    def _calibrate(self) -> DiscrepancyPosterior:
        settings, problem = self._settings, self._problem
        runs = [(run.control, run.state) for run in self.entries if run.state is not None]
        controls, states = (np.hstack(columns) for columns in zip(*runs, strict=True))
        data = DiscrepancyData(
            [self._space.unpack(z) for z in controls.T],
            [problem.state_space.unpack(d) for d in (states - problem.forward(controls)).T],
            **settings.data_options,
        )
        hyper = settings.hyperparameters
        if not isinstance(hyper, Hyperparameters):
            hyper = estimate_hyperparameters(data, problem, settings.seed, **hyper)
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

    @cached_property
    def _radius(self) -> float:
        """The trusted distance from the best run. A step that fails or gains nothing halves it."""
        limit = self._settings.radius
        radius, best = limit or default_radius(self.update.posterior), None
        for index, (run, score) in enumerate(zip(self.entries, self._scores, strict=True)):
            better = score < (np.inf if best is None else self._scores[best])
            if run.leading and best is not None:
                length = float(self._space.norms(run.control - self.entries[best].control)[0])
                radius = max(radius, 2 * length) if better else length / 2
                radius = min(radius, limit or np.inf)
            best = index if better else best
        return radius

    @cached_property
    def _guess(self) -> Array:
        return trusted(self.update, self.update.center, self._anchor, self._radius)

    @cached_property
    def expected_gain(self) -> float:
        """The fall of the corrected model's objective from the best run to the next."""
        model = CorrectedProblem(self._problem, self.update.posterior)
        before, after = (model.cost(model.forward(z), z) for z in (self._anchor, self._guess))
        return max(before - after, 0.0)

    @cached_property
    def converged(self) -> bool:
        """Whether the expected gain is small beside the gain so far."""
        scores = [score for score in self._scores if np.isfinite(score)]
        enough = self._settings.rtol * (scores[0] - min(scores)) + _NO_GAIN * abs(min(scores))
        stays = agree(self._space, self._anchor, self._guess, ROUNDED)
        return stays or self.expected_gain <= enough

    def next_runs(self, count: int) -> Array:
        """Return a column for each, the best guess first."""
        seed = self._settings.seed + len(self.entries)
        return plan_runs(self.update, count, self._anchor, self._radius, seed)
