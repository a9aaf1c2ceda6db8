"""Values of a scalar space, gathered on rank 0 for a picture."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyvista
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

from hdsa_dolfinx.io.formats.pieces import Gathered, gather_rows
from hdsa_dolfinx.io.formats.straight import Cells, straight_cells
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.cells import Indices
from hdsa_dolfinx.spaces.field import FieldSpace
from hdsa_dolfinx.spaces.moments import MomentSpace

CUTS = ("slices", "surface", "x", "y", "z")
_FLAT = 1e-7


@dataclass(frozen=True)
class Axis:
    """Where values go when they are drawn as a curve.

    Attributes:
        x: The abscissae, from left to right, with NaN at each gap in the domain.
        rows: The row of the values that belongs to each abscissa.
        label: The name of the abscissa.
        discrete: Whether the abscissae are the separate entries of a vector.
    """

    x: Array
    rows: Indices
    label: str
    discrete: bool = False

    def trace(self, values: Array) -> Array:
        """Return the ordinates of each column."""
        return np.where(np.isnan(self.x)[:, None], np.nan, values[self.rows])


class Scene:
    """Where values go when they are drawn in colour.

    Shapes are moved to the origin and scaled to unit size, because graphics cards work in single
    precision.

    Attributes:
        low: The lowest corner of the domain's bounding box.
        high: The highest corner.
        plane: The two coordinates that vary, or ``None`` if the domain is not in such a plane.
    """

    def __init__(self, cells: Cells) -> None:
        self.low, self.high = cells.points.min(axis=0), cells.points.max(axis=0)
        self.size = float((self.high - self.low).max())
        centred = (cells.points - (self.low + self.high) / 2) / self.size
        self.cells = replace(cells, points=centred)
        varying = np.flatnonzero(self.high - self.low > _FLAT * self.size)
        self.plane = tuple(int(axis) for axis in varying) if len(varying) == 2 else None
        self._layers: dict[int, tuple[float, Cells, Indices]] = {}

    def shape(self, values: Array, cut: str = "slices", position: float = 0.5) -> pyvista.PolyData:
        """Return what is visible, with column ``j`` of the values as the array ``str(j)``.

        Args:
            values: A block from ``Sketch.gather``.
            cut: For a solid: three ``"slices"``, its ``"surface"``, or one slice across ``"x"``,
                ``"y"`` or ``"z"``.
            position: Where the slices are, from 0 to 1 across the bounding box.
        """
        if self.cells.dimension == 3 and cut != "surface":
            # Just off the facets of a regular mesh, where a slice would meet two cells at once.
            offset = np.clip(position, 1e-4, 1 - 1e-4) - 0.5 + 1e-6
            origin = offset * (self.high - self.low) / self.size
            slices = []
            for normal in "xyz" if cut == "slices" else cut:
                cells, rows = self._crossed("xyz".index(normal), origin)
                if len(cells.corners):
                    slices.append(cells.grid(_named(values[rows])).slice(normal, origin=origin))
            if found := [part for part in slices if part.n_cells]:
                return found[0].append_polydata(*found[1:])
        shape = self._boundary.copy()
        arrays = shape.cell_data if self.cells.cellwise else shape.point_data
        arrays.update(_named(values[arrays.pop("rows")]))
        return shape

    def _crossed(self, axis: int, origin: Array) -> tuple[Cells, Indices]:
        """Return the few cells that a plane crosses, and their rows. The last are kept."""
        if axis not in self._layers or self._layers[axis][0] != origin[axis]:
            cells = self.cells
            beyond = (cells.points[:, axis] > origin[axis])[cells.corners]
            # NumPy reduces short rows slowly, so each cell's 4 or 8 flags are read as one integer.
            flags = np.ascontiguousarray(beyond).view(f"u{beyond.shape[1]}")[:, 0]
            crossed = np.flatnonzero((flags > 0) & (np.bitwise_count(flags) < beyond.shape[1]))
            used, corners = np.unique(cells.corners[crossed], return_inverse=True)
            corners = corners.reshape(len(crossed), cells.corners.shape[1])
            layer = replace(cells, points=cells.points[used], corners=corners)
            self._layers[axis] = origin[axis], layer, crossed if cells.cellwise else used
        return self._layers[axis][1:]

    @cached_property
    def _boundary(self) -> pyvista.PolyData:
        count = len(self.cells.corners if self.cells.cellwise else self.cells.points)
        return _surface(self.cells.grid({"rows": np.arange(count, dtype=np.int64)}))  # type: ignore[dict-item]

    @cached_property
    def edges(self) -> pyvista.PolyData:
        """The sharp edges of a solid, the rim of a surface, or a curve itself."""
        boundary = _surface(self.cells.grid({}).clean(tolerance=1e-9))
        if self.cells.dimension == 1:
            return boundary
        return boundary.extract_feature_edges(
            feature_angle=40,
            feature_edges=self.cells.dimension == 3,
            non_manifold_edges=False,
            manifold_edges=False,
        )


class Sketch:
    """The geometry of a scalar field or of a finite vector, on rank 0. Collective.

    An H(div) or H(curl) field is drawn as its magnitude.

    Attributes:
        canvas: On rank 0, an ``Axis`` for a vector or a field on a straight line, and a ``Scene``
            for any other field. ``None`` on the other ranks.
    """

    def __init__(self, space: Space) -> None:
        self.comm = space.comm
        self._vectors = space if isinstance(space, MomentSpace) else None
        space = self._vectors.scalar if self._vectors else space
        self._field = Gathered(space) if isinstance(space, FieldSpace) else None
        self.canvas: Axis | Scene | None = None
        if self._field is not None:
            cells, self._rows = straight_cells(self._field)
            if self.comm.rank == 0:
                self.canvas = _straight_axis(cells) or Scene(cells)
        elif self.comm.rank == 0:
            entries = np.arange(space.global_size)
            self.canvas = Axis(entries.astype(float), entries, "entry", discrete=True)

    def gather(self, block: Array) -> Array:
        """Return a block's values for ``canvas`` on rank 0, and no rows elsewhere. Collective."""
        if self._field is None:
            return gather_rows(self.comm, block)
        block = self._vectors.magnitudes(block) if self._vectors else block
        return self._field.values(block)[self._rows]


def _named(values: Array) -> dict[str, Array]:
    return {str(j): column for j, column in enumerate(values.T)}


def _surface(grid: pyvista.UnstructuredGrid) -> pyvista.PolyData:
    # pyvista's method for this has different arguments in different releases.
    surface = vtkGeometryFilter()
    surface.SetInputData(grid)
    surface.MergingOff()
    surface.Update()
    return pyvista.wrap(surface.GetOutput())


def _straight_axis(cells: Cells) -> Axis | None:
    """Return the axis of intervals that lie on one line, or ``None``."""
    if cells.dimension != 1:
        return None
    spread = np.linalg.svd(cells.points - cells.points.mean(axis=0), compute_uv=False)
    if spread[1] > _FLAT * spread[0]:
        return None
    along = int(np.ptp(cells.points, axis=0).argmax())
    x = cells.points[:, along]
    ends = np.take_along_axis(cells.corners, x[cells.corners].argsort(axis=1), axis=1)
    order = x[ends[:, 0]].argsort()
    abscissae = x[ends[order]]
    rows = np.repeat(order, 2) if cells.cellwise else ends[order].ravel()
    apart = abscissae[1:, 0] - abscissae[:-1, 1] > _FLAT * np.ptp(x)
    gaps = 2 * np.flatnonzero(apart) + 2
    return Axis(np.insert(abscissae.ravel(), gaps, np.nan), np.insert(rows, gaps, 0), "xyz"[along])
