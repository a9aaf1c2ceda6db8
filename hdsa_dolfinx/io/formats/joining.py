"""Tell the points that a file merely repeats from those on the two sides of a slit."""

from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.io.parsers.grid import Grid
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import Indices

# Copies of a point, rounded to single precision, differ by less than this share of a cell.
_ROUNDING = 1e-4


def joined(grids: list[Grid], x: Array, cells: Indices, dimension: int, path: Path) -> Indices:
    """Return the cells, with one number for all the copies of a point.

    Points are copies if the file gives them one number. Without numbers, they are if they coincide
    and lie in different pieces. So are those of a mesh that is written cell by cell.

    Args:
        grids: The pieces.
        x: Their points, one piece after another.
        cells: The rows of ``x`` of each cell.
        dimension: That of the cells.
        path: The file.
    """
    places = places_of(x, cells)
    numbered = _numbered(grids, places)
    if numbered is not None:
        cells = numbered[cells]
    used = np.unique(cells)
    if len(np.unique(places[used])) == len(used):
        return cells
    parts = connected_parts(cells, len(x))
    sizes = np.unique(parts[cells[:, 0]], return_counts=True)[1]
    if (sizes == 1).all() or (numbered is None and _are_patches(sizes, dimension)):
        return places[cells]
    pieces = np.repeat(np.arange(len(grids)), [len(grid.x) for grid in grids])
    if numbered is None and len(grids) > 1:
        cells = _across_pieces(cells, places, pieces, path)
        used, parts = np.unique(cells), connected_parts(cells, len(x))
    if (parts[used] != parts[_firsts(places, used)[used]]).any():
        warn(
            f"Parts of the mesh in {path} touch but share no points, so they stay apart. If they "
            "are one body, merge the coincident points first, as ParaView's Clean to Grid does."
        )
    return cells


def places_of(x: Array, cells: Indices) -> Indices:
    """Return for each point the index of one that stands for all at its position."""
    distinct, first, which = np.unique(x, axis=0, return_index=True, return_inverse=True)
    gaps = np.concatenate([np.abs(x[c] - x[cells[:, 0]]).max(axis=1) for c in cells.T[1:]])
    radius = _ROUNDING * gaps[gaps > 0].min(initial=np.ptp(x))
    pairs = KDTree(distinct).query_pairs(radius, output_type="ndarray")
    labels = connected_parts(pairs, len(distinct))
    return first[np.unique(labels, return_index=True)[1]][labels][which.ravel()]


def _numbered(grids: list[Grid], places: Indices) -> Indices | None:
    """Return each point's first copy by the file's numbers, if these hold across its pieces."""
    ids = [grid.point_ids for grid in grids if grid.point_ids is not None]
    if len(ids) < len(grids):
        return None
    copies = _firsts(np.concatenate(ids), np.arange(len(places)))
    return copies if np.array_equal(places[copies], places) else None


def _firsts(labels: Indices, among: Indices) -> Indices:
    """Map each of the points ``among`` to the first of them with its label."""
    _, first, which = np.unique(labels[among], return_index=True, return_inverse=True)
    result = np.arange(len(labels))
    result[among] = among[first][which]
    return result


def connected_parts(cells: Indices, count: int) -> Indices:
    """Return for each of a number of points the part, from 0, that the cells join it to."""
    edges = (cells[:, :1].repeat(cells.shape[1] - 1), cells[:, 1:].ravel())
    graph = scipy.sparse.coo_array((np.ones(len(edges[0]), bool), edges), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _are_patches(sizes: Indices, dimension: int) -> bool:
    """Whether parts with these numbers of cells are the patches that deal.II splits cells into."""
    patch = round(sizes[0] ** (1 / dimension)) ** dimension
    return bool((sizes == patch).all() and len(sizes) >= 4)


def _across_pieces(cells: Indices, places: Indices, pieces: Indices, path: Path) -> Indices:
    """Join coincident points of different pieces, but not where a piece shows a slit."""
    used = np.unique(cells)
    in_piece = _firsts(places * (pieces.max() + 1) + pieces, used)
    on_slit = np.isin(places[used], places[used[in_piece[used] != used]])
    slit = used[on_slit]
    if (pieces[slit] != pieces[_firsts(places, slit)[slit]]).any():
        raise ValueError(
            f"A slit in {path} crosses from one piece to another, and the file does not say which "
            "of the points there belong together. Save the mesh in one piece."
        )
    if len(slit):
        warn(f"{path} has a slit. Wherever that runs between two of its pieces, it is closed.")
    return _firsts(places, used[~on_slit])[cells]
