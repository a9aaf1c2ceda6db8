"""What runs with noise have in common: a likelihood on a few smooth fields."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array, Operator, in_batches, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.prior.metric import StateMetric
from hdsa_dolfinx.prior.observations.base import Likelihood, Observation
from hdsa_dolfinx.prior.observations.evidence import Evidence, Sizes, Summary

# A run is summed up in at most so many numbers, and in fewer if the fields would exceed the budget.
_MOST_FIELDS, _FEWEST_FIELDS, _BUDGET = 128, 32, 4e7
# A combination of the data with less than this share of the prior variance repeats the others.
_REPEATED = 1e-10
_NONLINEAR_STEPS, _ERROR_SAMPLES = 4, 16


class Noisy(Observation, Likelihood):
    """Runs whose states are estimates. The sizes of δ and of the noise maximise their likelihood.

    Args:
        shape: C_u, up to a factor.
        curvature: Maps the runs' squared distances to their departures from an affine δ.
        count: The number of runs.

    Attributes:
        linear: Whether the data are linear in the state.
        fields: The fields Φ that the data see, with N(0, 1) weights under ``shape``.
        duals: What gives those weights, from a state.
        modelled: The states of the model that ``left_by`` was given.
        run_slopes: The products of the runs' features that it took.
    """

    whole = False
    linear = True
    fields: Array
    duals: Array
    modelled: Array
    run_slopes: Array

    def __init__(self, shape: Covariance, curvature: Operator, count: int) -> None:
        self.shape, self._curvature, self._indices = shape, curvature, list(range(count))
        self._space, self._comm = shape.space, shape.space.comm
        self._least: Sizes | None = None

    @property
    def likelihood(self) -> Likelihood:
        """Itself."""
        return self

    def among(self, runs: list[int]) -> Self:
        """Return the observation of some of the runs alone."""
        twin = copy.copy(self)
        twin._indices = [self._indices[run] for run in runs]
        twin.summaries = [self.summaries[run] for run in runs]
        return twin

    def left_by(
        self, states: Array, modelled: Array, least: Sizes | None = None
    ) -> tuple[Self, Array]:
        """Return the posterior mean of δ at each run, by Gauss-Newton steps if need be."""
        twin, left = copy.copy(self), np.zeros(modelled.shape)
        twin.modelled, twin._least = modelled, least
        gram = StateMetric(self._space, modelled).gram(modelled - modelled[:, :1])
        # The best run is not known yet, so the origin is the one in their midst.
        origin = int(np.argmin(np.round(np.diag(gram) - 2 * gram.mean(axis=0), 9)))
        gram = gram - gram[origin] - gram[:, [origin]] + gram[origin, origin]
        for _ in range(1 if self.linear else _NONLINEAR_STEPS):
            twin.summaries = [twin._about(run, left[:, [run]]) for run in range(len(gram))]
            twin.run_slopes, twin.run_sizes = twin.slopes(gram), twin.sizes(gram)
            kernel = 1 + twin.run_sizes.alpha * twin.run_slopes
            mu, vectors = self._comm.bcast(np.linalg.eigh(kernel))
            root_mu = np.sqrt(np.maximum(mu, _REPEATED * mu.max()))
            means = twin.conditioning(twin.run_sizes).means(slice(None), vectors.T, root_mu)
            left = means @ (vectors * root_mu).T
        return twin, left

    def estimate_errors(self) -> Array:
        """Return samples of the posterior of a run by itself, less its mean."""
        conditioning, space = self.conditioning(self.run_sizes), self._space
        return conditioning.draw(
            conditioning.shifts(np.ones(1)),
            lambda label: space.white_noise(make_stream_ids(0, label, _ERROR_SAMPLES)),
        )

    def slopes(self, gram: Array) -> Array:
        """Return the products of the runs' features, with their curvature added."""
        return gram + np.diag(self._curvature(np.diag(gram)))

    def sizes(self, gram: Array) -> Sizes:
        """Return the likeliest sizes, given the products of the runs' features at α = 1."""
        found = on_root(
            self._comm,
            lambda: Evidence.likeliest(self.summaries, self.slopes(gram), self.known)[1].sizes,
        )
        return found.at_least(self._least)

    def _about(self, run: int, left: Array) -> Summary:
        """Linearise a run's data at the model's state plus ``left``."""
        found = self.summary(run, self.modelled[:, [run]] + left, np.hstack([left, self.fields]))
        return replace(found, values=found.values + found.slopes[:, 0], slopes=found.slopes[:, 1:])

    @property
    def _most_fields(self) -> int:
        return int(np.clip(_BUDGET / self._space.global_size, _FEWEST_FIELDS, _MOST_FIELDS))

    def _draws(self, count: int) -> Array:
        """Return samples of the shape. Data along them hold nearly all that is known of δ."""
        stream_ids = make_stream_ids(0, "seen fields", count)
        return np.hstack([self.shape.draw(stream_ids[part]) for part in self._space.batches(count)])

    def _see(self, functionals: Array) -> None:
        """Set ``fields`` and ``duals`` for the data that some dual states give."""
        parts = self._space.batches(functionals.shape[1])
        images = in_batches(self.shape.apply, functionals, parts, np.empty(functionals.shape))
        gram = inner(self._comm, functionals, images)
        std = np.sqrt(np.abs(np.diag(gram)))
        if not std.any():
            raise ValueError("The data show nothing of the state where it may differ from ours")
        scales = 1 / np.where(std > 0, std, np.inf)
        values, vectors = self._comm.bcast(
            np.linalg.eigh((gram + gram.T) * np.outer(scales, scales))
        )
        kept = values > _REPEATED * values.max()
        rotation = scales[:, None] * vectors[:, kept] / np.sqrt(values[kept] / 2)
        self.fields, self.duals = images @ rotation, functionals @ rotation
