"""Cells for points that come without any: Delaunay's, less those that bridge a hole or a bay."""

import basix
import numpy as np
import numpy.typing as npt
from scipy.spatial import Delaunay, KDTree, QhullError

from hdsa_dolfinx.interpolation.basis import Basis
from hdsa_dolfinx.interpolation.patches import Patch, Source
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import Indices

type Mask = npt.NDArray[np.bool_]

# A simplex spans a gap if its circumradius is this many times those around it.
_GAP = 3.0
_FLAT, _DEGENERATE = 1e-6, 1e-12


def simplex_source(x: Array, nodes: Indices, valid: Mask, continuous: bool = True) -> Source:
    """Describe a field that is linear on those of some simplices whose points are all valid."""
    cell = basix.CellType[("interval", "triangle", "tetrahedron")[nodes.shape[1] - 2]]
    basis = Basis.of(basix.create_element(basix.ElementFamily.P, cell, 1))
    nodes, x = nodes[valid[nodes].all(axis=1)], np.pad(x, [(0, 0), (0, 3 - x.shape[1])])
    if not len(nodes):
        raise ValueError("too few of its points have values")
    return Source([Patch(basis, x, nodes, basis, nodes)], len(x), continuous)


def simplices(points: Array, rounding: Array, dimension: int) -> tuple[Indices, bool]:
    """Return cells that fill the body that some distinct points sample, and if they are ragged.

    Random points leave long flat simplices along their hull. These interpolate badly, so they are
    left out too, and the others end a cell or so short of the hull.

    Args:
        points: They may lie in a plane or on a line of any direction.
        rounding: How far each coordinate may be off.
        dimension: That of the cells that are to be covered.

    Raises:
        ValueError: If the points sample no such body.
    """
    centred = points - points.mean(axis=0)
    directions = np.linalg.eigh(centred.T @ centred)[1]
    extents = np.ptp(centred @ directions, axis=0)
    noise = np.clip(4 * rounding @ np.abs(directions), _FLAT * extents.max(), 1e-3 * extents.max())
    wide = extents > noise
    if wide.sum() < dimension:
        shape = ("at one place", "on a line", "in a plane")[wide.sum()]
        raise ValueError(f"its points lie {shape}, so it does not cover a {dimension}D mesh")
    # Qhull resolves a regular grid best along its own axes.
    local = (centred if wide.all() else centred @ directions[:, wide]) / extents.max()
    if local.shape[1] == 1:
        return np.lib.stride_tricks.sliding_window_view(np.argsort(local[:, 0]), 2), False
    try:
        mesh = Delaunay(local)
    except QhullError as error:
        raise ValueError(
            f"its points have no triangulation: {str(error).splitlines()[0]}"
        ) from None
    radii = _circumradii(local[mesh.simplices])
    around = np.full(len(points), np.inf)
    np.minimum.at(around, mesh.simplices, radii[:, None])
    usual = np.median(radii[np.isfinite(radii)])
    kept = np.isfinite(radii) & (radii <= _GAP * around[mesh.simplices].max(axis=1).clip(usual))
    if local.shape[1] == dimension and _is_hollow(mesh, usual):
        raise ValueError(
            f"its points lie only on a boundary, so it does not cover a {dimension}D mesh"
        )
    ragged = _is_ragged(mesh, ~kept, usual, noise.max() / extents.max())
    return mesh.simplices[kept].astype(np.int64), ragged


def _is_ragged(mesh: Delaunay, left_out: Mask, radius: float, noise: float) -> bool:
    """Whether a facet of the hull lies near some points, though its simplex was left out."""
    cells, apexes = np.nonzero((mesh.neighbors < 0) & left_out[:, None])
    others = (apexes[:, None] + np.arange(1, mesh.ndim + 1)) % (mesh.ndim + 1)
    facets = mesh.points[mesh.simplices[cells[:, None], others]]
    normals = np.linalg.svd(facets[:, 1:] - facets[:, :1])[2][:, -1]
    heights = np.sum((mesh.points[mesh.simplices[cells, apexes]] - facets[:, 0]) * normals, axis=1)
    near = KDTree(mesh.points).query(facets.mean(axis=1))[0] < _GAP * radius
    long = np.ptp(facets, axis=1).max(axis=1) > 2 * _GAP * radius
    return bool((near & long & (np.abs(heights) > noise)).any())


def _circumradii(corners: Array) -> Array:
    """Return the radius of each simplex's sphere, which holds no point. A flat one has none."""
    edges = corners[:, 1:] - corners[:, :1]
    squares, radii = (edges**2).sum(axis=2), np.full(len(corners), np.inf)
    solid = np.abs(np.linalg.det(edges)) > _DEGENERATE * np.sqrt(squares.prod(axis=1))
    centres = np.linalg.solve(edges[solid], squares[solid, :, None] / 2)
    radii[solid] = np.linalg.norm(centres[:, :, 0], axis=1)
    return radii


def _is_hollow(mesh: Delaunay, radius: float) -> bool:
    """Whether the points are all on their hull, and far closer along it than across it."""
    if len(np.unique(mesh.convex_hull)) < 0.9 * mesh.npoints or mesh.npoints < 8:
        return False
    return bool(radius > 2 * np.median(KDTree(mesh.points).query(mesh.points, [5])[0]))


def are_cell_centres(points: Array, box: Array) -> bool:
    """Whether points stop short of each side of a box by a fair share of their spacing."""
    axes = np.flatnonzero(np.ptp(box, axis=0))
    gaps = np.append(
        points.min(axis=0)[axes] - box[0, axes], box[1, axes] - points.max(axis=0)[axes]
    )
    if gaps.min() <= 0:
        return False
    outermost = np.append(points.argmin(axis=0)[axes], points.argmax(axis=0)[axes])
    return bool((gaps >= 0.2 * KDTree(points).query(points[outermost], [2])[0][:, 0]).all())
