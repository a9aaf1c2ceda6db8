"""Correlation lengths: the first lag at which a field's correlation with itself falls to 0.1.

The correlation at a lag r is the mean of (f(x) − f̄)(f(y) − f̄) over all pairs of points of the
domain at a distance r, divided by the variance. Means are weighted by volume.

Pairs in all directions are pooled before the crossing is found. The field is integrated over the
voxels of a lattice along the mesh's principal axes, and an FFT gives the sum of products at every
shift. The same sum for the voxels' volumes counts the pairs, which accounts for boundaries, holes
and surfaces.

The first lattice has about 2¹⁴ voxels. If the length spans fewer than four, or they average away
more than 40% of the variance, the field moves on to 2¹⁷, 2²⁰ and 2²², until they are as fine as the
mesh. Ranks exchange lattices, never the mesh, and share the fields' FFTs.
"""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import scipy.fft
import scipy.sparse
from dolfinx import fem

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, column_maxima, global_sum
from hdsa_dolfinx.prior.correlation.binning import Binning, Bins, binning_of
from hdsa_dolfinx.spaces.cells import runs
from hdsa_dolfinx.spaces.factory import wrap_function_space
from hdsa_dolfinx.spaces.field import FieldSpace, FiniteElementSpace
from hdsa_dolfinx.spaces.moments import MomentSpace
from hdsa_dolfinx.spaces.series import SeriesSpace

_THRESHOLD = 0.1
# Values and variations this far below the largest value are rounding errors.
_ROUNDING = 1e-12
# A lattice is fine enough if the length spans this many voxels, and they hold this much variance.
_MIN_VOXELS, _MIN_VARIANCE = 4.0, 0.6
_ENTRIES_AT_ONCE = 2**22


@dataclass(frozen=True)
class CorrelationLengths:
    """The correlation lengths of a block, with one entry per column.

    Attributes:
        values: The lengths.
        resolved: False where the column is constant or stays correlated, so that its length is
            ``domain_size``.
        zero: True where the column is zero, to rounding beside the others, and should be skipped.
        domain_size: The diameter of a ball around the mesh.
    """

    values: Array
    resolved: npt.NDArray[np.bool_]
    zero: npt.NDArray[np.bool_]
    domain_size: float


def correlation_length(f: fem.Function) -> float | Array:
    """Return the first distance at which a field's correlation with itself falls to 0.1.

    Collective. The work that depends on the mesh alone is done once, and kept while it lives.

    Args:
        f: A field in a Lagrange space, continuous or not. One in H(div) or H(curl) has the mean
            length of its Cartesian components.

    Returns:
        The length, or for a vector or mixed field an array with that of each component.

    Warns:
        UserWarning: If the field is constant or stays correlated. Its length is then the size of
            the domain.
    """
    if not isinstance(f, fem.Function):
        raise ValueError(f"f must be a dolfinx.fem.Function, not {type(f).__name__}")
    space = wrap_function_space(f.function_space)
    block, scalar = space.pack([f], "f"), isinstance(space, FiniteElementSpace)
    values = []
    for index, part in enumerate(space.components):
        if not isinstance(part.space, FiniteElementSpace):
            raise ValueError("f is in a Real space, so it has no correlation length")
        lengths = correlation_lengths(part.space, block[part.rows])
        if not lengths.resolved[0]:
            warn(
                f"{'The field' if scalar else f'Component {index}'} is constant, or its "
                f"correlation never falls to {_THRESHOLD}: its correlation length is taken to be "
                f"the size of the domain, {lengths.domain_size:.4g}"
            )
        values.append(float(lengths.values[0]))
    return values[0] if scalar else np.array(values)


@event("Correlation")
def correlation_lengths(space: FiniteElementSpace, block: Array) -> CorrelationLengths:
    """Return the correlation length of each column of a block. Collective."""
    if isinstance(space, MomentSpace):
        return _of_vectors(space, block)
    assert isinstance(space, FieldSpace)
    binning = binning_of(space)
    batches = runs(block.shape[1], 2 * _ENTRIES_AT_ONCE * space.comm.size // space.global_size)
    peaks, values = np.zeros((2, block.shape[1]))
    for batch in batches:
        peaks[batch] = column_maxima(space.comm, block[:, batch])
    zero = peaks <= _ROUNDING * peaks.max(initial=0.0)
    for batch in batches:
        scaled = block[:, batch] / np.where(zero[batch], np.inf, peaks[batch])
        values[batch] = _lengths(space, binning, scaled)
    resolved, size = np.isfinite(values), binning.box.diameter
    return CorrelationLengths(np.where(resolved, values, size), resolved, zero, size)


def _of_vectors(space: MomentSpace, block: Array) -> CorrelationLengths:
    """Average over the Cartesian components that are not zero."""
    parts = space.cartesian(block)
    found, shape = correlation_lengths(space.scalar, np.hstack(parts)), (len(parts), -1)
    used = ~found.zero.reshape(shape)
    zero = ~used.any(axis=0)
    values = np.average(found.values.reshape(shape), axis=0, weights=used | zero)
    resolved = (used & found.resolved.reshape(shape)).any(axis=0)
    return CorrelationLengths(values, resolved, zero, found.domain_size)


def _lengths(space: FieldSpace, binning: Binning, block: Array) -> Array:
    """Measure columns of magnitude 1 on ever finer lattices. NaN where there is no length."""
    centred, variances = binning.centred(block)
    lengths = np.full(block.shape[1], np.nan)
    pending = np.flatnonzero(variances > _ROUNDING**2)
    levels = binning.levels(space.V)
    while len(pending) and (bins := next(levels, None)):
        unsure = []
        for run in runs(len(pending), _ENTRIES_AT_ONCE // bins.lattice.size):
            columns = pending[run]
            found, held = _measure(space, bins, centred[:, columns] / np.sqrt(variances[columns]))
            # A fine lattice has a short reach. Past it, the coarser one was right.
            seen = np.isfinite(found)
            lengths[columns[seen]] = found[seen]
            coarse = (found < _MIN_VOXELS * bins.lattice.spacing) | (held < _MIN_VARIANCE)
            unsure.append(columns[coarse])
        pending = np.concatenate(unsure)
    return lengths


def _measure(space: FieldSpace, bins: Bins, standardised: Array) -> Array:
    """Return each column's length on one lattice, and the share of its variance that it holds."""
    integrals = bins.integrate(standardised)
    results = np.zeros((2, len(integrals)))
    for column in range(space.comm.rank, len(integrals), space.comm.size):
        correlation = bins.mean_products(integrals[column])
        results[0, column] = _first_crossings(bins.lags, correlation[None, :])[0]
        results[1, column] = bins.mean_square(integrals[column])
    return global_sum(space.comm, results)


def _first_crossings(lags: Array, correlations: Array) -> Array:
    """Return the lag at which each row falls to the threshold, or NaN. The first lag is zero."""
    correlations[:, 0] = 1.0
    after = np.argmax(correlations <= _THRESHOLD, axis=1)
    rows, crossings = np.flatnonzero(after), np.full(len(after), np.nan)
    after = after[rows]
    above, below = correlations[rows, after - 1], correlations[rows, after]
    fraction = (above - _THRESHOLD) / (above - below)
    crossings[rows] = lags[after - 1] + fraction * (lags[after] - lags[after - 1])
    return crossings


@event("Correlation")
def time_correlation_length(space: SeriesSpace, block: Array) -> tuple[float, bool]:
    """Return the mean correlation length in time of a block of scalar series. Collective.

    The mean is over the columns and, weighted by volume, over the spatial rows. A series that is
    zero is skipped, and one that is constant counts as the time span.

    Returns:
        The length, and whether any series has one. If none has, the length is the time span.
    """
    spatial, span = space.spatial, float(space.times[-1] - space.times[0])
    volumes = np.ones(spatial.size)
    if isinstance(spatial, FiniteElementSpace):
        volumes = spatial.mass_matrix.matrix.diagonal()
    times = (space.times - space.times[0]) / span
    averages = _interval_averages(times)
    totals = np.zeros(3)
    for column, peak in enumerate(column_maxima(space.comm, block)):
        for run in runs(spatial.size, _ENTRIES_AT_ONCE // (8 * averages.shape[0])):
            series = space.by_step(block)[run, :, column]
            peaks = np.abs(series).max(axis=1)
            kept = peaks > _ROUNDING * peak
            lengths = _time_lengths(times, averages, series[kept] / peaks[kept, None])
            weights = volumes[run][kept]
            totals += weights @ np.nan_to_num(lengths, nan=1), weights.sum(), (lengths > 0).sum()
    total, weight, resolved = global_sum(space.comm, totals)
    return (span * float(total / weight), True) if resolved else (span, False)


def _time_lengths(times: Array, averages: scipy.sparse.csr_array, series: Array) -> Array:
    """Return the length of each row of values at times in [0, 1]. NaN where there is none."""
    steps, count = np.diff(times), averages.shape[0]
    centred = series - ((series[:, 1:] + series[:, :-1]) @ steps / 2)[:, None]
    left, right = centred[:, :-1], centred[:, 1:]
    variances = (left**2 + left * right + right**2) @ steps / 3
    varying = variances > _ROUNDING**2
    spectrum = scipy.fft.rfft(centred[varying] @ averages.T, 2 * count)
    products = scipy.fft.irfft(spectrum.real**2 + spectrum.imag**2)[:, :count]
    products /= np.arange(count, 0, -1) * variances[varying, None]
    lengths = np.full(len(series), np.nan)
    lengths[varying] = _first_crossings(np.arange(count) / count, products)
    return lengths


def _interval_averages(times: Array) -> scipy.sparse.csr_array:
    """Return the matrix from values at times in [0, 1] to their means over equal intervals."""
    wanted = np.clip(np.pi / np.diff(times).min(), 2**7, max(2**11, 8 * len(times)))
    count = 2 ** int(np.ceil(np.log2(wanted)))
    breaks = np.union1d(times, np.linspace(0, 1, count + 1))
    widths, middles = count * np.diff(breaks), (breaks[1:] + breaks[:-1]) / 2
    rows = np.minimum(breaks[:-1] * count, count - 1).astype(np.int64)
    steps = np.searchsorted(times, breaks[:-1], side="right") - 1
    late = (middles - times[steps]) / np.diff(times)[steps]
    places = (np.tile(rows, 2), np.concatenate([steps, steps + 1]))
    values = np.concatenate([widths * (1 - late), widths * late])
    return scipy.sparse.csr_array((values, places), shape=(count, len(times)))
