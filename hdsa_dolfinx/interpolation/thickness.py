"""A solid's field on a plate, and a plate's on a line: on one plane, or as a mean."""

import itertools
import numbers
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from hdsa_dolfinx.interpolation.locate import Locator
from hdsa_dolfinx.interpolation.patches import Patch
from hdsa_dolfinx.interpolation.slicing import Slicer
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import runs

type Reduce = str | float | Sequence[float] | None

# A mesh is flat along an axis if its extent there is below this share of its size.
_FLAT = 1e-6
# Sections are taken this share of a cell inside the target, and never along a face of a cell.
_INSIDE, _ASKEW = 1e-7, 0.03 * np.sqrt([2, 3, 5])
# A section counts as whole if it lacks no more than this share.
_WHOLE = 1e-3
_SECTIONS_AT_ONCE = 2**11


def checked_reduce(reduce: Reduce) -> Reduce:
    """Return ``None``, ``"mean"`` or a tuple of coordinates, or raise ``ValueError``."""
    if reduce is None or (isinstance(reduce, str) and reduce == "mean"):
        return reduce
    levels = np.ravel(np.array(reduce, dtype=object)).tolist()
    real = all(isinstance(c, numbers.Real) and not isinstance(c, bool) for c in levels)
    if not (real and 1 <= len(levels) <= 2 and np.isfinite(levels).all()):
        raise ValueError(
            f'reduce must be "mean", or the coordinates of a plane or a line, not {reduce!r}'
        )
    return tuple(map(float, levels))


class Thickness:
    """The axes along which a source extends and a target does not.

    Args:
        box: The corners of the source.
        own: Those of the target.
        surplus: How many dimensions the source's cells have more than the target's.
        reduce: What ``checked_reduce`` returned.
        label: The source's name in error messages.

    Attributes:
        across: The axes.
        along: The target's own.
    """

    def __init__(self, box: Array, own: Array, surplus: int, reduce: Reduce, label: str) -> None:
        theirs, ours = (np.ptp(b, axis=0) <= _FLAT * np.ptp(b, axis=0).max() for b in (box, own))
        self.across: list[int] = np.flatnonzero(ours & ~theirs).tolist() if surplus > 0 else []
        self.along: list[int] = np.flatnonzero(~ours).tolist()
        self._box, self._fixed = box, {}
        if reduce is None:
            return
        if surplus > 0 and len(self.across) != surplus:
            raise ValueError(
                f"{label} cannot be reduced onto the target mesh. That must lie in a plane or on a "
                "line of the coordinate axes, and the source must extend along the other axes."
            )
        self._fixed = {int(axis): box[:, axis].mean() for axis in np.flatnonzero(ours & theirs)}
        if isinstance(reduce, tuple) and self.across:
            spans = [f"{'xyz'[k]} from {box[0, k]:.7g} to {box[1, k]:.7g}" for k in self.across]
            low, high = box[:, self.across] + np.outer([-_FLAT, _FLAT], np.ptp(box, axis=0).max())
            if len(reduce) != surplus or not ((low <= reduce) & (reduce <= high)).all():
                given = ", ".join(f"{level:g}" for level in reduce)
                raise ValueError(f"reduce is {given}, but {label} needs {' and '.join(spans)}")
            self._fixed |= dict(zip(self.across, reduce, strict=True))

    def placed(self, points: Array) -> Array:
        """Return the target's points on the plane that was asked for."""
        points = points.copy()
        points[:, list(self._fixed)] = list(self._fixed.values())
        return points

    def spread(self, points: Array, shares: Sequence[float] = (0.0, 1.0)) -> Array:
        """Return copies of points at some shares of the source's extent, one set after another."""
        low, high = self._box[:, self.across]
        levels = low + (high - low) * list(itertools.product(shares, repeat=len(self.across)))
        copies = np.tile(points, (len(levels), 1))
        copies[:, self.across] = levels.repeat(len(points), axis=0)
        return copies

    def means(self, patches: list[Patch], locator: Locator, tolerance: float) -> "Means":
        """Return what averages a field on some patches across the thickness."""
        return Means(patches, locator, self.along, tolerance)


class Means:
    """Averages over the material on the sections through points, so voids do not count."""

    def __init__(
        self, patches: list[Patch], locator: Locator, along: list[int], tolerance: float
    ) -> None:
        self._slicer = Slicer(patches, along) if patches else None
        self._locator, self._along, self._tolerance = locator, along, tolerance
        self._degree = max((_total_degree(patch) for patch in patches), default=0)

    def matrix(
        self, points: Array, width: int, centres: Array, sided: bool = False
    ) -> tuple[scipy.sparse.csr_array, int]:
        """Return the matrix from ``width`` values to the means, and how many were not found.

        Args:
            points: The points.
            width: The number of the source's values.
            centres: For each point, one that lies further inside the target.
            sided: Whether a point on a jump takes the value on that side.
        """
        if self._slicer is None or not len(points):
            return scipy.sparse.csr_array((len(points), width)), len(points)
        parts = [
            self._integrals(self._slicer, points[run], centres[run], width, sided)
            for run in runs(len(points), _SECTIONS_AT_ONCE // 16 ** (len(self._along) == 1))
        ]
        integrals = scipy.sparse.vstack(parts, format="csr")
        # The basis functions add up to 1 wherever the source was found.
        sizes = integrals.sum(axis=1)
        scale = scipy.sparse.diags_array(1 / np.where(sizes > 0, sizes, np.inf))
        return scipy.sparse.csr_array(scale @ integrals), int(np.sum(sizes <= 0))

    def _integrals(
        self, slicer: Slicer, points: Array, centres: Array, width: int, sided: bool
    ) -> scipy.sparse.csr_array:
        inward, widths = np.zeros_like(points), slicer.widths(points)[:, None]
        inward[:, self._along] = (centres - points)[:, self._along]
        inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), _INSIDE * widths)
        inward[:, self._along] += _ASKEW[self._along]
        inward *= widths
        sections = slicer.sections(self._clear_of_walls(slicer, points, inward))
        owners, x, weights = sections.quadrature(self._degree)
        x[:, self._along] = points[owners][:, self._along]
        probes = x + _INSIDE * inward[owners] if sided else None
        sums = scipy.sparse.csr_array((weights, (owners, np.arange(len(x)))), (len(points), len(x)))
        return sums @ self._locator.matrix(x, width, probes)[0]

    def _clear_of_walls(self, slicer: Slicer, points: Array, inward: Array) -> Array:
        """Return where to measure the thickness for each point.

        A line along a curved side wall runs in and out of its flat faces. It is told from an edge
        that tapers by being shorter than two lines further in would have it.
        """
        probes, step = points + _INSIDE * inward, self._tolerance * inward
        rim = np.flatnonzero(slicer.measures(probes - step) == 0)
        here, near, far = (slicer.measures(probes[rim] + k * step[rim]) for k in range(3))
        broken = (here == 0) | (here < np.minimum(2 * near - far, near) - _WHOLE * near)
        steps = np.where(near < (1 - _WHOLE) * far, 2, 1)
        probes[rim] += (broken * steps)[:, None] * step[rim]
        return probes


def _total_degree(patch: Patch) -> int:
    """Return the degree of a rule that is exact along the axes of a cell, or across a simplex."""
    return patch.basis.degree * (1 if len(patch.shape.nodes) == patch.shape.dimension + 1 else 2)
