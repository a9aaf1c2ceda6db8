"""Runs of which only some sensors' readings are known."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import numpy.typing as npt
import scipy.linalg
import scipy.sparse

from hdsa_dolfinx._core.collective import ConvergenceError, on_root
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.scaled import ScaledCovariance
from hdsa_dolfinx.linalg.blocks import Array, Operator, global_sum, inner
from hdsa_dolfinx.prior.observations.agreement import Agreement, quadratics
from hdsa_dolfinx.prior.observations.conditioning import Conditioning, RunIndices
from hdsa_dolfinx.prior.observations.evidence import Evidence, Sizes, Summary
from hdsa_dolfinx.prior.observations.noisy import Noisy
from hdsa_dolfinx.prior.observations.reduction import Reduction
from hdsa_dolfinx.prior.sensors.data import SensorData
from hdsa_dolfinx.prior.sensors.fit import SensorFit, outline_of
from hdsa_dolfinx.problems.forms.weak_form import FormProblem

# Noise that is left out is about the first share of a reading's range. None is below the second.
_USUAL_NOISE, _LEAST_NOISE = 1e-2, 1e-5
_RANGE_SAMPLES = _MOST_ERRORS = 16


class Readings(Noisy):
    """y = O S(z) + ε. Many readings are reduced to their smooth combinations, at a linear cost.

    Args:
        shape: C_u, up to a factor. Its samples are as large as the state.
        curvature: As in ``Noisy``.
        data: The readings.
        low_fidelity: The model's states at the runs, where nonlinear forms are first linearised.

    Attributes:
        sensors: What was measured.
        measured: A row with the readings of each run.
        reductions: One for each run.
    """

    def __init__(
        self, shape: Covariance, curvature: Operator, data: SensorData, low_fidelity: Array
    ) -> None:
        super().__init__(shape, curvature, len(data))
        self.sensors, self.measured = data.sensors, data.readings.reshape(len(data), -1)
        sensors, self._controls = data.sensors, data.controls.array
        self._probe, self.linear = sensors.probe, sensors.probe.linear
        self.known, present = sensors.noise is not None, ~np.isnan(self.measured)
        matrix = self._probe.matrix(low_fidelity.mean(axis=1, keepdims=True), data.optimum)
        many = present.any(axis=0).sum() > self._most_fields
        draws = self._draws(self._most_fields if many else _RANGE_SAMPLES)
        self._sampled = global_sum(self._comm, matrix @ draws)
        self._covariance = self._noise_covariance()
        masks, which = np.unique([*present, present.any(axis=0)], axis=0, return_inverse=True)
        distinct = on_root(self._comm, lambda: list(map(self.reduction, masks)))
        *self.reductions, whole = (distinct[index] for index in which)
        self._gaps = len(masks) > 1
        self._see(matrix.T @ (whole.whitening.T @ whole.basis))
        self._whole_slopes = whole.reduced(global_sum(self._comm, matrix @ self.fields))

    @property
    def _ranges(self) -> Array:
        """How far each sensor's readings vary with the state. A component's points share theirs."""
        sensors = self.sensors
        squares = np.mean(self._sampled**2, axis=1).reshape(-1, len(sensors)).mean(axis=0)
        kinds = np.r_[sensors.components, -1 - np.arange(len(sensors.forms))]
        groups = np.unique(kinds, return_inverse=True)[1]
        ranges = np.sqrt(np.bincount(groups, squares) / np.bincount(groups))[groups]
        return np.where(ranges > 0, ranges, 1.0)

    def _noise_covariance(self) -> Array:
        """Return the sensors' covariance matrix, or only its diagonal."""
        noise, ranges = self.sensors.noise, self._ranges**2
        if noise is None:
            return _USUAL_NOISE**2 * ranges
        if noise.ndim == 1:
            return np.maximum(noise**2, _LEAST_NOISE**2 * ranges)
        return noise + np.diag(_LEAST_NOISE**2 * np.maximum(ranges, np.diag(noise)))

    def reduction(self, present: npt.NDArray[np.bool_]) -> Reduction:
        """Return that of a run which has the marked readings. It does not communicate."""
        covariance, count = self._covariance, len(self.sensors)
        if covariance.ndim == 1:
            weights = np.tile(covariance**-0.5, len(present) // count)
            whitening = scipy.sparse.diags_array(weights, format="csr")[np.flatnonzero(present)]
        else:
            masks, which = np.unique(present.reshape(-1, count), axis=0, return_inverse=True)
            blocks = [
                np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(m, m)]), np.eye(count)[m])
                for m in masks
            ]
            whitening = scipy.sparse.csr_array(
                scipy.sparse.block_diag([scipy.sparse.coo_array(blocks[k]) for k in which])
            )
        if present.sum() <= self._most_fields:
            return Reduction(whitening, np.eye(present.sum()))
        basis = scipy.linalg.orth(whitening @ self._sampled)
        return Reduction(whitening, basis)

    def summary(self, run: int, state: Array, directions: Array) -> Summary:
        """Return what a state misses of the readings."""
        index, slopes = self._indices[run], self.slopes_of(run, state, directions)
        return self.reductions[index].summary(self.measured[index] - self.read(run, state), slopes)

    def slopes_of(self, run: int, state: Array, directions: Array) -> Array:
        """Return the derivatives of all the readings along some directions."""
        if not directions.shape[1]:
            return np.empty((self._probe.size, 0))
        matrix = self._probe.matrix(state, self._controls[:, [self._indices[run]]])
        return global_sum(self._comm, matrix @ directions)

    def read(self, run: int, state: Array) -> Array:
        """Return the readings of a state at a run's control."""
        values = self._probe.values(state, self._controls[:, [self._indices[run]]])
        if not np.isfinite(values).all():
            name = self.sensors.names[np.flatnonzero(~np.isfinite(values))[0] % len(self.sensors)]
            raise ConvergenceError(f"Sensor {name!r} is NaN or infinite at the model's state")
        return values

    def conditioning(self, sizes: Sizes) -> Conditioning:
        """Return a low-rank update."""
        return _LowRank(self, sizes, self._whole_slopes)

    def noise(self, sizes: Sizes) -> Array:
        """Return one for each sensor."""
        if (given := self.sensors.noise) is not None:
            return given if given.ndim == 1 else np.sqrt(np.diag(given))
        return np.sqrt(sizes.noise) * self.usual_noise

    @property
    def usual_noise(self) -> Array:
        """Each sensor's standard deviation, before any is estimated."""
        covariance = self._covariance
        return np.sqrt(covariance if covariance.ndim == 1 else np.diag(covariance))

    def sensor_fit(self, states: Array) -> SensorFit:
        """Return what the other sensors predict of each reading."""
        residuals, slopes, sensors = self.measured.copy(), [], self.sensors
        for run, state in enumerate(np.hsplit(states, len(residuals))):
            left = state - self.modelled[:, [run]]
            slopes.append(self.slopes_of(run, state, np.hstack([left, self.fields])))
            residuals[run] -= self.read(run, state)
        misfits = residuals + [each[:, 0] for each in slopes]
        agreement = Agreement(
            misfits,
            residuals,
            [each[:, 1:] for each in slopes],
            len(sensors),
            self.reduction,
            self.run_slopes,
            self.known,
        )
        sizes, shape = self.run_sizes, (len(misfits), *sensors.shape)
        errors, std, _ = on_root(self._comm, lambda: agreement.left_out(sizes))
        trends = quadratics(sensors.points, sensors.components, len(sensors))
        odd = on_root(self._comm, lambda: agreement.odd(self._ranges, trends))
        return SensorFit(
            sensors.names,
            sensors.points,
            sensors.times,
            self.measured.reshape(shape),
            (self.measured - errors).reshape(shape),
            std.reshape(shape),
            self.noise(sizes),
            tuple(sensors.names[index] for index in odd),
            outline_of(self._space),
        )

    def prescribed(self, problem: FormProblem, discrepancies: Array) -> Array:
        """Return zero, since δ's values on a boundary are only extrapolated."""
        return np.zeros(discrepancies.shape)

    def errors(self, discrepancies: Array, run: int) -> Array:
        """Return the error that missing readings add, which the θ_i cannot hold."""
        if not self._gaps:
            return discrepancies[:, :0]

        def factor() -> Array:
            whole = Summary(self._whole_slopes[:, 0], self._whole_slopes)
            actual, at_best = (
                Evidence(runs, self.run_slopes, self.run_sizes.alpha).spread_at(run, self.run_sizes)
                for runs in (self.summaries, [whole] * len(self.summaries))
            )
            values, vectors = np.linalg.eigh(actual - at_best)
            return (vectors * np.sqrt(np.maximum(values, 0.0)))[:, -_MOST_ERRORS:]

        errors = self.fields @ on_root(self._comm, factor)
        # An eigenvector's sign would depend on the number of ranks.
        signs = inner(self._comm, errors, self._space.white_noise(np.zeros(1, np.uint64)))
        return errors * np.where(signs.T < 0, -1.0, 1.0)


class _LowRank(Conditioning):
    """The mean allows for missing readings. The covariance is that for runs which lack none.

    It is T C_u Tᵀ, where T is the square-root form of the Kalman update.
    """

    def __init__(self, seen: Readings, sizes: Sizes, slopes: Array) -> None:
        covariance = ScaledCovariance(seen.shape, sizes.level)
        noise = np.full(len(covariance.space.components), sizes.noise / sizes.level)
        super().__init__(covariance, noise, lambda: np.empty((0, 0)))
        self._seen, self._sizes, self._comm = seen, sizes, covariance.space.comm
        precisions, self._modes = self._comm.bcast(np.linalg.eigh(slopes.T @ slopes))
        self._precisions = np.maximum(precisions, 0.0)

    def means(self, runs: RunIndices, mixing: Array, root_mu: Array) -> Array:
        chosen = [self._seen.summaries[k] for k in np.arange(len(self._seen.summaries))[runs]]
        weights, sizes = root_mu[:, None] * mixing, replace(self._sizes, alpha=1.0)

        def solve() -> Array:
            evidence = Evidence(chosen, weights.T @ weights - 1)
            pulls = evidence.solve(sizes, np.concatenate([run.values for run in chosen])[:, None])
            return sizes.level * evidence.rows.T @ (pulls * weights.T[evidence.owners])

        return self._seen.fields @ on_root(self._comm, solve)

    def absorbed(self, shift: Array, states: Array) -> Array:
        return self._part(1 - self._left(shift), self._seen.fields, self._seen.duals, states)

    def draw(self, shift: Array, white: Callable[[str], Array]) -> Array:
        return self._shrunk(shift, self.prior.factor(white("prior")))

    def apply(self, shift: Array, dual: Array) -> Array:
        shares = 1 - np.sqrt(self._left(shift))
        dual = dual - self._part(shares, self._seen.duals, self._seen.fields, dual)
        return self._shrunk(shift, self.prior.apply(dual))

    def _left(self, shift: Array) -> Array:
        """Return the share of each mode's variance that the runs leave."""
        return shift[0, 0] / (shift[0, 0] + self._precisions)

    def _shrunk(self, shift: Array, primal: Array) -> Array:
        shares = 1 - np.sqrt(self._left(shift))
        return primal - self._part(shares, self._seen.fields, self._seen.duals, primal)

    def _part(self, shares: Array, left: Array, right: Array, block: Array) -> Array:
        return left @ ((self._modes * shares) @ (self._modes.T @ inner(self._comm, right, block)))
