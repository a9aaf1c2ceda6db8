"""Predict each sensor from the others, and find any that disagree. All is dense, on one rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import matmul

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.blocks import Array, symmetric_root
from hdsa_dolfinx.prior.observations.evidence import Estimate, Evidence, Sizes
from hdsa_dolfinx.prior.observations.reduction import Reduction

type Mask = npt.NDArray[np.bool_]

# A sensor is odd if its χ² exceeds the first number, plus the second for each of its readings.
_ODD, _PER_READING = 30.0, 4.0
# An error below these shares is harmless, however exact the sensor is said to be.
_OF_RANGE, _OF_MISFIT = 0.01, 0.02
# One in so many sensors may be called odd, and at most the second number.
_WITNESSES, _MOST_ODD = 6, 3


@dataclass(frozen=True)
class Agreement:
    """What the corrected model misses of the readings.

    Attributes:
        misfits: A row for each run, with NaN for a missing reading.
        residuals: What the mean of δ leaves of those.
        slopes: For each run, the readings' derivatives along δ's fields.
        count: The number of sensors.
        reduce: Returns the reduction of a run that has the marked readings.
        run_slopes: The products of the runs' features, with their curvature.
        known: Whether the noise is known.
    """

    misfits: Array
    residuals: Array
    slopes: Sequence[Array]
    count: int
    reduce: Callable[[Mask], Reduction]
    run_slopes: Array
    known: bool

    def left_out(self, sizes: Sizes, dropped: Sequence[int] = ()) -> tuple[Array, Array, Array]:
        """Return each reading's error and its standard deviation, and each sensor's χ²."""
        present = self._present(dropped)
        reductions = list(map(self.reduce, present))
        runs = list(map(Reduction.summary, reductions, self.misfits, self.slopes))
        evidence = Evidence(runs, self.run_slopes, sizes.alpha)
        inverse = evidence.solve(sizes, np.eye(len(evidence.owners)))
        weights = inverse @ np.concatenate([run.values for run in runs])
        # What a reduction leaves out is taken for noise, at the size that it is seen to have.
        left = list(map(Reduction.summary, reductions, self.residuals, self.slopes))
        rest, spare = np.sum([(run.rest, run.spare) for run in left], axis=0)
        beyond = 1 / max(sizes.noise, rest / spare) if spare else 0.0
        maps = [each.whitening.T @ each.basis for each in reductions]
        whole = [(each.whitening.T @ each.whitening).tocsr() for each in reductions]
        owns = [evidence.owners == run for run in range(len(runs))]
        pulls = beyond * np.array(list(map(matmul, whole, np.nan_to_num(self.residuals))))
        for run, own in enumerate(owns):
            pulls[run] += maps[run] @ (weights[own] - beyond * left[run].values)
        # A sensor's readings at different times have independent noise.
        diagonals = np.array([every.diagonal() for every in whole])
        errors, stds = np.full((2, *present.shape), np.nan)
        scores = np.zeros(self.count)
        for sensor in range(self.count):
            which, steps = np.nonzero(present[:, sensor :: self.count])
            places = which, sensor + self.count * steps
            rows = np.zeros((len(which), len(inverse)))
            for run, own in enumerate(owns):
                rows[np.ix_(which == run, own)] = maps[run][places[1][which == run]]
            precision = rows @ inverse @ rows.T + beyond * (
                np.diag(diagonals[places]) - rows @ rows.T
            )
            covariance = np.linalg.pinv(precision, hermitian=True)
            errors[places], stds[places] = (
                covariance @ pulls[places],
                np.abs(np.diag(covariance)) ** 0.5,
            )
            scores[sensor] = errors[places] @ pulls[places]
        return errors, stds, scores

    def odd(self, ranges: Array, trends: Array) -> list[int]:
        """Return the sensors that are far off, by the sizes which the others alone suggest.

        ``ranges`` says how far the readings of each vary with the state. δ's prior is flat at the
        boundary, which would make a sensor there look odd, so the columns of ``trends`` are added.
        """
        found: list[int] = []
        trends = np.tile(ranges[:, None] * trends, (self.misfits.shape[1] // self.count, 1))
        judges = [
            replace(self, slopes=[np.hstack([each, trends]) for each in slopes])
            for slopes in (self.slopes, self._smoother())
        ]
        readings = self._present(()).reshape(-1, self.count).sum(axis=0)
        misfit = np.sqrt(np.nanmean((self.misfits.reshape(-1, self.count) / ranges) ** 2))
        harmless = ranges * max(_OF_RANGE, _OF_MISFIT * misfit)
        limits = _ODD + _PER_READING * readings
        for _ in range(min(int(np.count_nonzero(readings)) // _WITNESSES, _MOST_ODD)):
            judge, sizes = _likeliest(judges, self._present(found))
            errors, _, scores = judge.left_out(sizes, found)
            scores *= (np.abs(errors).reshape(-1, self.count) > harmless).any(axis=0)
            suspect = int(np.argmax(scores / limits))
            others = self._present([*found, suspect])
            if not (scores.any() and others.any(axis=1).all()):
                break
            judge, sizes = _likeliest(judges, others)
            if judge.left_out(sizes, found)[2][suspect] < limits[suspect]:
                break
            found.append(suspect)
        return found

    def estimate(self, present: Mask) -> Estimate:
        """Return the likeliest sizes for the marked readings."""
        runs = map(Reduction.summary, map(self.reduce, present), self.misfits, self.slopes)
        return Evidence.likeliest(list(runs), self.run_slopes, self.known)[1]

    def _smoother(self) -> list[Array]:
        """Return the slopes for the squared spectrum, since a rough prior hides a bias."""
        rows = self.reduce(self._present(()).any(axis=0)).reduced(self.slopes[0])
        root = symmetric_root(rows.T @ rows) / np.linalg.norm(rows)
        return [each @ root for each in self.slopes]

    def _present(self, dropped: Sequence[int]) -> Mask:
        sensors = np.arange(self.misfits.shape[1]) % self.count
        return ~np.isnan(self.misfits) & ~np.isin(sensors, dropped)


def _likeliest(judges: Sequence[Agreement], present: Mask) -> tuple[Agreement, Sizes]:
    fits = [(judge, judge.estimate(present)) for judge in judges]
    judge, estimate = min(fits, key=lambda fit: fit[1].cost)
    return judge, estimate.sizes


def quadratics(points: Array, components: npt.NDArray[np.intp], count: int) -> Array:
    """Return a column for each polynomial up to degree 2 on each component's points."""
    x = points - points.mean(axis=0) if len(points) else points
    x = np.column_stack([np.ones(len(x)), x / (np.abs(x).max(initial=0.0) or 1.0)])
    products = np.prod(x[:, np.array(np.triu_indices(4))], axis=1)
    blocks = [products * (components == each)[:, None] for each in np.unique(components)]
    return np.pad(np.hstack([x[:, :0], *blocks]), ((0, count - len(x)), (0, 0)))
