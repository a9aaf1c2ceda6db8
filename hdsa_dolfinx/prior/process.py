"""The discrepancy as a Gaussian process, before or after calibration."""

import numbers
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.shown import counted
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array, inner, symmetric_root
from hdsa_dolfinx.linalg.noise import Keys, derive, make_stream_ids
from hdsa_dolfinx.linalg.panels import recycling
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.distribution import Distribution, require_room
from hdsa_dolfinx.spaces.lists import ListSpace, is_list_of_fields
from hdsa_dolfinx.spaces.samples import Samples


class DiscrepancyProcess(Distribution):
    """δ(z) = d̄ + Σ_i ψ_i(z) θ_i + A⊥ φ(z), an affine function of the control.

    The *features* φ(z) are linear in z - z₁, where z₁ is the origin, and make the prior's kernel
    k(z, z′) = 1 + φ(z)ᵀ φ(z′). Priors differ in their features. The data inform a few
    independent states θ_i, with affine weights ψ_i. Along features that they have not explored,
    the slope A⊥ keeps its prior: an independent N(0, C_u) for each direction. The prior itself has
    one θ, with the weight 1.

    Attributes:
        origin: z₁, as a column.
        feature_space: The space whose rows the features have.
        corrected_model: The problem with learnt terms, if δ is what those leave.
        explored: An orthonormal basis of the features of the data.
        origin_weights: ψ_i(z₁).
        weight_gradients: A column with the gradient of each ψ_i (dual).
        coefficients: A column with the mean of each θ_i.
        gains: What each run, by row, adds to the observation of each θ_i, if that is known.
        runs: The runs as the model sees them, if the prior rests on the model's response.
        radius: The distance from the origin within which the prior is meant to hold.
        calibrated: Whether it is conditioned on the runs.
        consistent: Whether the corrected model has the true gradient at the best run.
    """

    data: DiscrepancyData
    hyperparameters: Hyperparameters | None
    state_covariance: Covariance
    control_covariance: Covariance
    corrected_model: Problem | None = None
    origin: Array
    feature_space: Space
    explored: Array
    origin_weights: Array
    weight_gradients: Array
    coefficients: Array
    gains: Array | None = None
    runs: Runs | None = None
    radius: float = np.inf
    calibrated = consistent = False

    def __repr__(self) -> str:
        runs, size = counted(len(self.data), "run"), self.space.global_size
        return f"{type(self).__name__}({runs}, {size} state unknowns)"

    @property
    def given_data(self) -> DiscrepancyData:
        """The runs relative to the user's problem, whatever terms have been added to it."""
        return self.runs.given_data if self.runs else self.data

    @abstractmethod
    def draw_deviation(self, index: int, tickets: Keys) -> Array:
        """Return samples of θ_i minus its mean. Collective."""

    def prior_streams(self, index: int, stream_ids: Keys) -> Keys | None:
        """Return the streams of C_u whose samples are those of θ_i, if it has kept that prior."""
        return None

    @abstractmethod
    def apply_deviation_covariance(self, index: int, dual: Array) -> Array:
        """Apply the covariance of θ_i. Collective."""

    @abstractmethod
    def features(self, changes: Array) -> Array:
        """Return the features of changes of the control. Collective."""

    @abstractmethod
    def features_transpose(self, features: Array) -> Array:
        """Apply the transpose of ``features``, which gives dual controls. Collective."""

    def absorbed(self, index: int, states: Array) -> Array:
        """Return the part of each column that calibration would find, were it θ_i. Collective."""
        return states

    def unexplored(self, features: Array) -> Array:
        """Remove from features what the data have explored. Collective."""
        return features - self.explored @ inner(self.space.comm, self.explored, features)

    def weights(self, controls: Array) -> Array:
        """Return ψ_i(z), with a row per i and a column per control. Collective."""
        changes = controls - self.origin
        return self.origin_weights[:, None] + inner(self.space.comm, self.weight_gradients, changes)

    def expected(self, controls: Array) -> Array:
        """Return the mean of δ at each column. Collective."""
        return self.data.offset + self.coefficients @ self.weights(controls)

    def mean(self, control: Value | None = None) -> Value:
        """Return the expected discrepancy at a control, by default z̃. Collective."""
        column = self.data.optimum
        if control is not None:
            column = self.data.control_space.pack([control], "control")
        return self.space.unpack(self.expected(column)[:, 0])

    def draw(self, tickets: Keys) -> Array:
        """Return samples of δ(z̃). Collective."""
        return self._draw_jointly(tickets, self.data.optimum, np.zeros((1, 1)))[0]

    def draw_slope(self, direction: int, tickets: Keys) -> Array:
        """Return samples of the slope along a unit feature that is unexplored. Collective."""
        return self.state_covariance.draw(self.slope_streams(direction, tickets))

    def slope_streams(self, direction: int, stream_ids: Keys) -> Keys:
        """Return the streams of C_u whose samples those are."""
        return derive(stream_ids, f"slope {direction}")

    def sample(
        self,
        count: int,
        seed: int = 0,
        *,
        at: Value | Sequence[Value] | None = None,
        start: int = 0,
    ) -> Any:
        """Draw samples of the discrepancy. Collective.

        A sample depends on the seed and on its index alone: not on ``count``, nor on the number of
        ranks.

        Args:
            count: The number of samples.
            seed: The seed.
            at: A control, by default z̃, or a list of controls.
            start: The index of the first sample.

        Returns:
            ``Samples`` of δ at the control. For a list of controls, a list of ``Samples`` that are
            drawn jointly: ``result[j][i]`` is the i-th discrepancy function at the j-th control.
        """
        if at is None:
            return super().sample(count, seed, start=start)
        one_list = isinstance(self.data.control_space, ListSpace) and is_list_of_fields(at)
        if (
            one_list
            or not isinstance(at, Sequence)
            or (len(at) and isinstance(at[0], numbers.Real))
        ):
            return self.at(at).sample(count, seed, start=start)
        controls = self.data.control_space.pack(at, "at")
        indices = self._indices(count, seed, start, None)
        require_room(self.space, count * len(at), advice="Draw fewer at a time, with start.")
        mixing, stream_ids = (
            self._mixing(controls),
            make_stream_ids(seed, self.purpose, count, start),
        )
        blocks = np.empty((len(at), self.space.size, count))
        with event("Sample"), recycling(self.space.workspace):
            for batch in self.space.batches(count):
                blocks[:, :, batch] = self._draw_jointly(stream_ids[batch], controls, mixing)
        return [Samples(self.space, block, indices) for block in blocks]

    def at(self, control: Value) -> Distribution:
        """Return δ at a control, for ``stream``, ``statistics`` and ``write_samples``. Collective.

        Its samples are those of ``sample(at=control)``.
        """
        return _AtControl(self, self.data.control_space.pack([control], "at"))

    def _mixing(self, controls: Array) -> Array:
        """Return the weight of each independent unexplored slope at each control."""
        features = self.unexplored(self.features(controls - self.origin))
        return symmetric_root(inner(self.space.comm, features, features))

    def _draw_jointly(self, stream_ids: Keys, controls: Array, mixing: Array) -> Array:
        """Return samples with the axes (control, row, stream id)."""
        terms: list[tuple[Callable[[int, Keys], Array], int, Array]] = []
        terms += [(self.draw_deviation, *term) for term in enumerate(self.weights(controls))]
        terms += [(self.draw_slope, *term) for term in enumerate(mixing) if term[1].any()]
        total = self.expected(controls).T[:, :, None]
        for draw, index, weights in terms:
            drawn = draw(index, stream_ids)[None]
            # At a single control, the samples stay in the memory in which they were drawn.
            out = drawn if len(weights) == 1 else None
            drawn = np.multiply(weights[:, None, None], drawn, out=out)
            total = np.add(drawn, total, out=drawn)
        return total


class _AtControl(Distribution):
    def __init__(self, process: DiscrepancyProcess, control: Array) -> None:
        self.space, self.purpose = process.space, process.purpose
        self._process, self._control = process, control

    @cached_property
    def _mixing(self) -> Array:
        return self._process._mixing(self._control)

    def draw(self, tickets: Keys) -> Array:
        return self._process._draw_jointly(tickets, self._control, self._mixing)[0]
