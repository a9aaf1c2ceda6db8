"""The survey: Q prior samples at P changes of the control, with the numbers to plot them by."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.checks import positive_number, whole_number
from hdsa_dolfinx._core.collective import collective_errors, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.covariance.factory import per_component
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior, given_covariances
from hdsa_dolfinx.prior.slope_variance import control_scales
from hdsa_dolfinx.prior.survey.metrics import StateMetrics
from hdsa_dolfinx.prior.survey.parts import ControlModes, StateDraws, spread
from hdsa_dolfinx.spaces.base import Value


@dataclass(frozen=True)
class SurveySettings:
    """The arguments of ``DiscrepancyPrior.survey``."""

    count: int
    seed: int
    threshold: float
    max_modes: int


class Survey:
    """δ_i(z̃) and δ_i(z̃ + Δz_k) - δ_i(z̃) for Q samples and P modes, from 2Q states.

    ``DiscrepancyPrior.survey`` and ``load_survey`` return one. Each Δz_k is a mode of the control's
    covariance, scaled to ‖z̃‖. The arrays of numbers are whole on every rank, and those of the state
    have the component as their first axis.

    Attributes:
        data: The runs.
        hyperparameters: The hyper-parameters.
        state_maxima: max |δ_i(z̃)|, by component and sample.
        state_lengths: The correlation length of δ_i(z̃), likewise.
        data_maxima: max |d_ℓ|, by component and run.
        data_lengths: The correlation length of d_ℓ, likewise.
        mode_values: The value e_k of each mode, descending.
        mode_lengths: The correlation length of each Δz_k.
        mode_components: The component of the control in which each Δz_k lives.
        control_scales: The norm of Δz_k in each component of the control.
        capped: Whether more modes reach the threshold than ``max_modes`` allowed.
    """

    def __init__(
        self,
        origin: DiscrepancyPrior,
        hyperparameters: Hyperparameters,
        settings: SurveySettings,
        draws: StateDraws,
        modes: ControlModes,
        observed: StateMetrics,
    ) -> None:
        self._origin, self.hyperparameters, self.settings = origin, hyperparameters, settings
        self.draws, self.modes, self.observed = draws, modes, observed
        self.data = data = origin.data

        means, self._scales = np.atleast_1d(data.mean), draws.scales(hyperparameters)
        self.state_maxima = draws.metrics.maxima(means, self._scales)
        self.state_lengths = draws.metrics.lengths
        self.data_maxima = observed.maxima(means, np.ones(len(means)))
        self.data_lengths = observed.lengths

        values, least = modes.values_for(hyperparameters), settings.threshold * (1 - 1e-10)
        # Rounding keeps the order of repeated values the same on any number of ranks.
        order = np.argsort(-values.round(7), kind="stable")
        self._kept = order[: max(np.count_nonzero(values >= least), 1)]
        self.mode_values, self.mode_lengths = values[self._kept], modes.lengths[self._kept]
        self.mode_components: npt.NDArray[np.intp] = modes.components[self._kept]
        self.capped = modes.capped and bool(modes.largest_missing(hyperparameters) >= least)

        self.control_scales = _control_scales(origin, hyperparameters)
        self._mode_norms = self.control_scales[self.mode_components]
        variances = spread(hyperparameters, "alpha_z", data.control_space)[self.mode_components]
        self._gains = np.sqrt(variances) * self.mode_values * self._mode_norms

    def __len__(self) -> int:
        return self.settings.count

    def __repr__(self) -> str:
        cap = ", capped" if self.capped else ""
        return f"Survey({len(self)} samples × {len(self.mode_values)} modes{cap})"

    @cached_property
    def prior(self) -> DiscrepancyPrior:
        """The prior that is surveyed. Collective."""
        if self._origin.hyperparameters is self.hyperparameters:
            return self._origin
        return self._origin.replace(self.hyperparameters)

    @property
    def difference_maxima(self) -> Array:
        """The maxima of |δ_i(z̃ + Δz_k) - δ_i(z̃)|, by component, sample and mode."""
        return np.multiply.outer(self._scales[:, None] * self.draws.slope_maxima, self._gains)

    @property
    def time_norms(self) -> Array:
        """The spatial norm of δ_i(z̃), by component, step and sample. A steady one has one step."""
        return self.draws.metrics.norms(self._scales)

    @property
    def data_time_norms(self) -> Array:
        """The spatial norm of d_ℓ, by component, step and run."""
        return self.observed.norms(np.ones(len(self._scales)))

    def sample(self, sample: int) -> Value:
        """Return δ_i(z̃), which is ``prior.sample(count, seed)[i]``. Collective."""
        return self.data.state_space.unpack(self.sample_column(sample)[:, 0])

    def perturbation(self, mode: int) -> Value:
        """Return Δz_k. Collective."""
        return self.data.control_space.unpack(self.perturbation_column(mode)[:, 0])

    def difference(self, sample: int, mode: int) -> Value:
        """Return δ_i(z̃ + Δz_k) - δ_i(z̃). Collective."""
        return self.data.state_space.unpack(self.difference_column(sample, mode)[:, 0])

    def sample_column(self, sample: int) -> Array:
        """Return ``sample`` as a block."""
        return self.data.offset + self._scaled(self.draws.deviations.array, sample)

    def perturbation_column(self, mode: int) -> Array:
        """Return ``perturbation`` as a block."""
        mode = _position("mode", mode, len(self._kept))
        return self._mode_norms[mode] * self.modes.vectors.array[:, [self._kept[mode]]]

    def difference_column(self, sample: int, mode: int) -> Array:
        """Return ``difference`` as a block."""
        gain = self._gains[_position("mode", mode, len(self._kept))]
        return gain * self._scaled(self.draws.slopes.array, sample)

    def _scaled(self, states: Array, sample: int) -> Array:
        column = states[:, [_position("sample", sample, len(self))]]
        for part, scale in zip(self.data.state_space.components, self._scales, strict=True):
            column[part.rows] *= scale
        return column

    def needs_solves(self, hyperparameters: Hyperparameters) -> bool:
        """Whether ``replace`` would have to solve. New α_u or α_z, or a larger β_z, do not."""
        return not (self.draws.serve(hyperparameters) and self.modes.serve(hyperparameters))

    def replace(self, hyperparameters: Hyperparameters | None = None, **changes: Any) -> "Survey":
        """Return the survey of other hyper-parameters, with the same noise. Collective.

        Only what has changed is computed again. For example, ``survey.replace(alpha_z=16.0)``.
        """
        hyper = (hyperparameters or self.hyperparameters).replace(**changes)
        spread(hyper, "alpha_d", self.data.state_space)
        prior, draws, modes = self._origin, self.draws, self.modes
        if self.needs_solves(hyper):
            prior = prior.replace(hyper)
        if not draws.serve(hyper):
            draws = StateDraws.draw(prior, self.settings.count, self.settings.seed)
        if not modes.serve(hyper):
            modes = _find_modes(prior, self.settings)
        return Survey(prior, hyper, self.settings, draws, modes, self.observed)


@event("Survey", "Surveying the prior")
def compute_survey(
    prior: DiscrepancyPrior,
    count: int = 100,
    seed: int = 0,
    *,
    threshold: float = 0.1,
    max_modes: int = 500,
) -> Survey:
    """Survey a prior. Collective.

    Args:
        prior: The prior.
        count: Q, the number of samples.
        seed: The seed. Sample i is that of ``prior.sample``.
        threshold: The least value of a mode. The largest possible one is 1.
        max_modes: The cap on P, the number of modes. Hitting it gives a warning.
    """
    with collective_errors(prior.space.comm):
        if names := given_covariances(prior):
            raise ValueError(
                f"A survey shows the effect of α and β, and this prior has your own {names[0]} in "
                "their place. Look at prior.sample(count, at=controls) instead."
            )
        settings = SurveySettings(
            whole_number("count", count, 1),
            whole_number("seed", seed),
            positive_number("threshold", threshold, or_zero=True),
            whole_number("max_modes", max_modes, 1),
        )
    _control_scales(prior, prior.hyperparameters)
    draws, modes = StateDraws.draw(prior, count, seed), _find_modes(prior, settings)
    observed = StateMetrics.of(prior.data, prior.data.centered)
    return Survey(prior, prior.hyperparameters, settings, draws, modes, observed)


def _find_modes(prior: DiscrepancyPrior, settings: SurveySettings) -> ControlModes:
    modes = ControlModes.find(prior, settings.threshold, settings.max_modes)
    if modes.capped:
        warn(
            f"More than max_modes = {settings.max_modes} modes of the control reach "
            f"{settings.threshold:g}. The survey stops at the value {modes.values[-1]:.3g}, and "
            "leaves out rougher changes."
        )
    return modes


def _control_scales(prior: DiscrepancyPrior, hyper: Hyperparameters) -> Array:
    data, space = prior.data, prior.data.control_space
    if hyper.control_scale is None and not space.norms(data.optimum).any():
        raise ValueError(
            "The first control z̃ is zero, so it gives the survey no size for changes of the "
            "control. Set the hyper-parameter control_scale, the norm of a typical change."
        )
    given = per_component("control_scale", hyper.control_scale, len(space.components))
    return control_scales(data, given)


def _position(name: str, index: int, count: int) -> int:
    if isinstance(index, bool) or not isinstance(index, int | np.integer):
        raise ValueError(f"{name} must be an integer, not {index!r}")
    if not -count <= index < count:
        raise IndexError(f"There is no {name} {index} among {count}")
    return int(index)
