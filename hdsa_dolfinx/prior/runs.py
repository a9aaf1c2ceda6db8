"""The runs as a model sees them: their high-fidelity states, and which is best."""

import copy
from functools import partial
from typing import Self

import numpy as np

from hdsa_dolfinx._core.shown import named_run
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.metric import StateMetric
from hdsa_dolfinx.prior.observations.choice import observation_of
from hdsa_dolfinx.prior.observations.evidence import Sizes
from hdsa_dolfinx.prior.outliers import Oddity, of_other_size, out_of_line
from hdsa_dolfinx.prior.settings import DEFAULTS, CorrectionSettings
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.violations import violations
from hdsa_dolfinx.spaces.samples import Samples

# A control that has been through a file may be off by this share of its norm.
ROUNDED = 1e-6
# The variance of a run's own error, in units of δ's slope. It keeps repeated runs from conflicting.
NUGGET = 1e-8
_FEW = 16


class Runs:
    """Data, with the model that their discrepancies are relative to. Collective.

    Attributes:
        given_problem: The user's problem.
        given_data: The user's data.
        problem: The model, which may have terms added.
        data: The runs relative to it, not centred.
        low_fidelity: A column with the state of the user's problem at each run.
        states: A column with each high-fidelity state.
        objectives: The high-fidelity objective of each run.
        order: The runs from best to worst, with those that break a constraint or a bound last.
        metric: N, at the best run.
        observation: What the runs show. All of the above is completed from that.
        covariance: The user's shape of C_u, if any.
        settings: The tuning constants.
        least_slopes: For each component, the least variance of δ's slope.
        oddities: What is suspect. Runs that are certainly odd are not in ``order``.
    """

    least_slopes: Array | float = 0.0
    oddities: tuple[Oddity, ...] = ()

    def __init__(
        self,
        data: DiscrepancyData,
        problem: Problem,
        bounds: Bounds | None = None,
        covariance: GivenCovariance = None,
        settings: CorrectionSettings = DEFAULTS,
        *,
        options: SolverOptions | None = None,
    ) -> None:
        if not isinstance(data, DiscrepancyData):
            raise TypeError(f"Expected DiscrepancyData, not {type(data).__name__}")
        data = data.for_problem(problem)
        low_fidelity, self._bounds = problem.forward(data.controls.array), bounds
        self.settings, curvature = settings, partial(curvature_variances, settings=settings)
        options = options or SolverOptions(prefix="hdsa_covariance_")
        self.observation = seen = observation_of(data, low_fidelity, covariance, curvature, options)
        self.low_fidelity, left = low_fidelity, data.discrepancies.array
        if not seen.whole:
            self.observation, left = seen.left_by(low_fidelity + left, low_fidelity)
            if not seen.has_every_dof:
                data = _completed(data, left)
                left = data.discrepancies.array
        self.given_problem, self.given_data, self.covariance = problem, data, covariance
        self.problem, self.data = problem, _with_discrepancies(data, left)
        self.states = low_fidelity + left
        self._rank()
        self.metric = StateMetric(data.state_space, self.states[:, self.order])

    def screened(self) -> Self:
        """Return them with the runs marked whose size is odd, or that are out of line."""
        space, low = self.data.state_space, self.states - self.data.discrepancies.array
        if not self.oddities:
            found = of_other_size(*(space.norms(each) for each in (self.states, low)))
            if found is not None:
                return self.without(found).screened()
        if self.data.missing.any() or self.observation.likelihood:
            # Noise, or what is predicted of the members that were not run, would seem odd.
            return self
        low = low[:, self.order]
        # An odd run may be the best, so its own state cannot be the measure.
        metric = StateMetric(space, low)
        products = metric.gram(
            np.hstack([self.data.discrepancies.array[:, self.order], low - low[:, :1]])
        )
        changes = products[len(self.order) :, len(self.order) :]
        kernel = changes + np.diag(curvature_variances(np.diag(changes), self.settings))
        found = space.comm.bcast(out_of_line(self.order, kernel, products))
        if found is None or found in self.oddities:
            return self
        return self.without(found).screened()

    def without(self, oddity: Oddity) -> Self:
        """Return them with an oddity noted, and with its runs left out if it is certain."""
        twin = copy.copy(self)
        twin.oddities = (*self.oddities, oddity)
        twin._rank()
        twin.metric = StateMetric(self.data.state_space, self.states[:, twin.order])
        return twin

    @property
    def has_few_controls(self) -> bool:
        """Whether the control is so few numbers that the runs can explore them all."""
        return self.data.control_space.global_size <= _FEW

    @property
    def guesses(self) -> Array:
        """A first guess of each run's state, which for one that is left out is the best run's."""
        return self.states[:, self._stand_ins]

    @property
    def sound_data(self) -> DiscrepancyData:
        """The user's data, with the best run's discrepancy for each that is left out."""
        data = self.given_data
        block = data.discrepancies.array
        return _with_discrepancies(data, block[:, self._stand_ins]) if self.oddities else data

    @property
    def _stand_ins(self) -> list[int]:
        return [run if run in self.order else self.order[0] for run in range(len(self.data))]

    def _rank(self) -> None:
        problem, data, bounds = self.given_problem, self.given_data, self._bounds
        controls, space = data.controls.array, data.control_space
        self.objectives = np.array(
            [problem.cost(self.states[:, [run]], controls[:, [run]]) for run in range(len(data))]
        )
        if not np.isfinite(self.objectives).all():
            run = np.flatnonzero(~np.isfinite(self.objectives))[0]
            raise ValueError(f"The objective is NaN or infinite at the state of {named_run(run)}")
        inside = controls if bounds is None else bounds.clip(controls)
        outside = space.norms(controls - inside) > ROUNDED * space.norms(controls)
        excess = violations(problem, self.states, controls, self.observation.estimate_errors)
        # Rounding must not decide between runs that are equally good.
        levels = np.round(self.objectives / (np.median(np.abs(self.objectives)) or 1.0), 12)
        odd = {run for oddity in self.oddities if oddity.certain for run in oddity.runs}
        ranked = np.lexsort((levels, excess, outside)).tolist()
        self.order: list[int] = [run for run in ranked if run not in odd]

    @property
    def best(self) -> Array:
        """The best control, as a column."""
        return self.data.controls.array[:, self.order[:1]]

    def relative_to(
        self, problem: Problem, low_fidelity: Array, least: Sizes | None = None
    ) -> Self:
        """Return the same runs for another model, whose states at their controls are given."""
        twin = copy.copy(self)
        twin.problem = problem
        twin.observation, left = self.observation.left_by(self.states, low_fidelity, least)
        twin.data = _with_discrepancies(self.data, left)
        if not self.observation.whole:
            twin.states = low_fidelity + twin.data.discrepancies.array
            twin._rank()
        if not (self.observation.whole or self.observation.has_every_dof):
            twin.given_data = _with_discrepancies(self.given_data, twin.states - self.low_fidelity)
        return twin


def curvature_variances(squared_distances: Array, settings: CorrectionSettings) -> Array:
    """Return the variance by which runs depart from an affine δ, with its slope's as the unit.

    Without it, nearly collinear runs would turn the curvature of δ into a wild slope.
    """
    return settings.curvature * squared_distances**2 + NUGGET


def _completed(data: DiscrepancyData, discrepancies: Array) -> DiscrepancyData:
    states = Samples(data.state_space, discrepancies)
    twin = copy.copy(data)
    twin._set(data.controls, states, False, data.restrictions, data.state_names, data.control_names)
    twin.missing = data.missing
    return twin


def _with_discrepancies(data: DiscrepancyData, block: Array) -> DiscrepancyData:
    """The data's restrictions were checked already, and hold less well of a small remainder."""
    twin = copy.copy(data)
    twin.discrepancies = Samples(data.state_space, block)
    twin.center, twin.offset = False, np.zeros(data.offset.shape)
    twin.mean = 0.0 if isinstance(data.mean, float) else (0.0,) * len(data.mean)
    return twin
