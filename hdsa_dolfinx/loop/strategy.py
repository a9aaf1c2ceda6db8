"""From the runs so far to the next ones. It keeps no state, so a resumed loop goes the same way."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import cast

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.loop.journal import Entry
from hdsa_dolfinx.loop.settings import Settings
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.correction import corrected
from hdsa_dolfinx.posterior.design import plan_runs, trusted
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.observations.roughness import estimated_noise
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.prior.sensors.data import SensorData
from hdsa_dolfinx.problems.violations import violations
from hdsa_dolfinx.spaces.ensemble.space import (
    missing_members,
)

_NO_GAIN = 1e-12
# The longest step from runs that are suspect, relative to the control.
_WARY = 0.25


class Standing(ABC):
    """Where a loop stands after some runs. Everything is collective.

    Attributes:
        states: The state of each run that did not fail, by its index.
        objectives: J of each run, or ``None`` if it failed.
    """

    # How many steps in a row may gain nothing before the trusted distance shrinks.
    _patience: int
    _errors: Callable[[], Array] | None = None

    def __init__(self, settings: Settings, entries: Sequence[Entry]) -> None:
        self._settings, self.entries = settings, tuple(entries)
        self._problem, self._space = settings.problem, settings.problem.control_space
        self.states = self._whole_states()
        self.objectives = [
            None if run.state is None else self._problem.cost(self.states[index], run.control)
            for index, run in enumerate(entries)
        ]
        within = [
            index
            for index, run in enumerate(entries)
            if run.state is not None and settings.allows(run.control)
        ]
        # Runs are compared by how far they break the constraints, and then by J.
        self._scores = self._score(within)

    @property
    def best(self) -> int | None:
        """The index of the best run within the bounds, or ``None`` if there is none."""
        return min(self._scores, key=self._scores.__getitem__, default=None)

    def _whole_states(self) -> dict[int, Array]:
        """Return each run's state, which is an estimate if the run lacks a part or has noise."""
        states = {k: run.state for k, run in enumerate(self.entries) if run.state is not None}
        if not states or not self._need_estimates(np.hstack(list(states.values()))):
            return states
        try:
            runs = self.update.posterior.runs
        except ConvergenceError:
            runs = None
        runs = runs or Runs(self._data, self._problem)
        self._errors = runs.observation.estimate_errors
        return {run: runs.states[:, [column]] for column, run in enumerate(states)}

    def _need_estimates(self, states: Array) -> bool:
        """Tell from the runs alone, so that exact ones are scored without a solve."""
        given, space = self._settings, self._problem.state_space
        if given.readings or missing_members(space, states).any():
            return True
        if given.hyperparameters is not None:
            return False
        noise = given.data_options.get("noise")
        return bool(np.any(estimated_noise(space, states, 0 * states) if noise is None else noise))

    def _score(self, runs: list[int]) -> dict[int, tuple[float, float]]:
        if not runs:
            return {}
        entries = [self.entries[run] for run in runs]
        states = np.hstack([self.states[run] for run in runs])
        controls = np.hstack([entry.control for entry in entries])
        excess = violations(self._problem, states, controls, self._errors)
        return {
            run: (e, cast(float, self.objectives[run])) for run, e in zip(runs, excess, strict=True)
        }

    @property
    def feasible(self) -> bool:
        """Whether the best run meets the constraints."""
        return self.best is not None and self._scores[self.best][0] == 0

    @cached_property
    def _anchor(self) -> Array:
        assert self.best is not None
        return self._settings.bounds.clip(self.entries[self.best].control)

    @cached_property
    def update(self) -> OptimumUpdate:
        """The optimum of the corrected model, or failing that its optimum near the best run."""
        return self._correct(self._data, SolverOptions(prefix="hdsa_hessian_"))

    @property
    def _data(self) -> DiscrepancyData:
        runs = [(run.control, run.state) for run in self.entries if run.state is not None]
        controls, states = (np.hstack(columns) for columns in zip(*runs, strict=True))
        gradients = [run.gradient for run in self.entries if run.state is not None]
        kind: Callable[..., DiscrepancyData] = DiscrepancyData
        if readings := self._settings.readings:
            kind, values = partial(SensorData, readings.sensors), map(readings.unpack, states.T)
        else:
            differences = states - self._problem.forward(controls)
            values = map(self._problem.state_space.unpack, differences.T)
        return kind(
            [self._space.unpack(z) for z in controls.T],
            list(values),
            gradients=[None if g is None else self._space.unpack(g[:, 0]) for g in gradients],
            **{"geometry": self._settings.geometry or False, **self._settings.data_options},
        ).for_problem(self._problem)

    @abstractmethod
    def _correct(self, data: DiscrepancyData, options: SolverOptions) -> OptimumUpdate:
        """Return the update for the runs that did not fail."""

    @cached_property
    def _radius(self) -> float:
        """The trusted distance from the best run. Steps that fail or gain nothing halve it."""
        limit, misses = self._settings.radius, 0
        radius, best = limit or self.update.posterior.radius, None
        runs = self.update.posterior.runs
        if runs is not None and not all(oddity.certain for oddity in runs.oddities):
            # A short step shows whether the runs so far can be believed.
            radius = min(radius, _WARY * float(self._space.norms(self._anchor)[0]) or np.inf)
        for index, run in enumerate(self.entries):
            score = self._scores.get(index)
            better = score is not None and (best is None or score < self._scores[best])
            if run.leading and best is not None:
                length = float(self._space.norms(run.control - self.entries[best].control)[0])
                misses = 0 if better else misses + 1
                if better:
                    radius = max(radius, 2 * length)
                elif run.state is None or misses > self._patience:
                    radius = length / 2
                radius = min(radius, limit or np.inf)
            best = index if better else best
        return radius

    @cached_property
    def _guess(self) -> Array:
        return trusted(self.update, self.update.center, self._anchor, self._radius)

    @cached_property
    def expected_gain(self) -> float:
        """The fall of the corrected model's objective from the best run to the next."""
        model = CorrectedProblem(self.update.problem, self.update.posterior)
        before, after = (model.cost(model.forward(z), z) for z in (self._anchor, self._guess))
        return max(before - after, 0.0)

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether another run would gain too little."""

    @cached_property
    def _enough(self) -> float:
        """The gain that another run must promise."""
        first, best = next(iter(self._scores.values()))[1], min(self._scores.values())[1]
        return self._settings.rtol * abs(first - best) + _NO_GAIN * abs(best)

    def next_runs(self, count: int) -> Array:
        """Return a column for each, the best guess first."""
        seed = self._settings.seed + len(self.entries)
        runs = plan_runs(self.update, count, self._anchor, self._radius, seed)
        # A control that is asked for twice would stay open for ever.
        distances = [self._space.norms(runs[:, :k] - runs[:, [k]]) for k in range(count)]
        return runs[:, [bool(np.all(each > 0)) for each in distances]]


class CorrectionStanding(Standing):
    """The loop of ``correct_optimum``."""

    # The run that validates the terms is often worse than the first, and the next one is exact.
    _patience = 1

    def _correct(self, data: DiscrepancyData, options: SolverOptions) -> OptimumUpdate:
        given = self._settings
        runs = Runs(data, self._problem, given.bounds, given.covariance, given.tuning)
        update = corrected(runs, given.terms, given.bounds, options)
        assert update.posterior.runs is not None
        finished = [index for index, run in enumerate(self.entries) if run.state is not None]
        sound = {finished[run] for run in update.posterior.runs.order}
        if scores := {
            run: score for run, score in getattr(self, "_scores", {}).items() if run in sound
        }:
            self._scores = scores
        return update

    @property
    def converged(self) -> bool:
        """Whether the best run is expected to be close to the true optimum, beside the gain so far.

        The predicted gain cannot tell: it is zero after one run if J is linear in the state.
        """
        gap, runs = self.update.expected_gap, self.update.posterior.runs
        assert gap is not None and runs is not None
        conclusive = runs.observation.conclusive and all(each.certain for each in runs.oddities)
        return conclusive and self.feasible and self.expected_gain + gap <= self._enough
