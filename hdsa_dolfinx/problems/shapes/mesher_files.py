"""An outline as the input of a mesher: Gmsh's geometry in 2D, and STL in 3D."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from hdsa_dolfinx._core.atomic import replacing
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.shapes.outline import MOVING, UNTAGGED, Outline

_NAMES = {MOVING: "moving", UNTAGGED: "boundary"}


def writer_for(path: Path, dimension: int) -> Callable[[Path, Outline], None]:
    """Return the function that writes a file, or raise ``ValueError``."""
    suffix, lines = {2: (".geo", _geo), 3: (".stl", _stl)}.get(dimension, (None, _geo))
    if path.suffix.lower() != suffix:
        raise ValueError(
            f"A shape is written as .geo in 2D and as .stl in 3D, so not as {path.name} in "
            f"{dimension}D. For the moved mesh, call write_field inside shape.moved()."
        )

    def write(path: Path, outline: Outline) -> None:
        with replacing(path) as draft:
            draft.write_text("".join(f"{line}\n" for line in lines(outline)), encoding="ascii")

    return write


def _stl(outline: Outline) -> Iterator[str]:
    normals = outline.normals()
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    for tag in np.unique(outline.tags).tolist():
        name, chosen = _NAMES.get(tag, f"tag_{tag}"), outline.tags == tag
        yield f"solid {name}"
        for normal, corners in zip(normals[chosen], outline.simplices[chosen], strict=True):
            yield f"facet normal {_listed(normal, ' ')}\nouter loop"
            yield from (f"vertex {_listed(point, ' ')}" for point in outline.x[corners])
            yield "endloop\nendfacet"
        yield f"endsolid {name}"


def _geo(outline: Outline) -> Iterator[str]:
    """Give each point the size of its segments. Interfaces are embedded in their surface."""
    x, ends = outline.x, outline.simplices
    lengths = np.repeat(np.linalg.norm(outline.normals(), axis=1), 2)
    sizes = np.bincount(ends.ravel(), lengths) / np.bincount(ends.ravel())
    yield from (f"Point({k}) = {{{_listed(p)}}};" for k, p in enumerate(np.c_[x, sizes], 1))
    yield from (f"Line({k}) = {{{_listed(pair)}}};" for k, pair in enumerate(ends + 1, 1))
    loops = list(_loops(outline))
    yield from (f"Curve Loop({k}) = {{{_listed(loop + 1)}}};" for k, loop in enumerate(loops, 1))

    # The domain is on the left of its boundary, so a hole has a negative area.
    areas = np.array([np.cross(*x[ends[loop].T])[:, 2].sum() for loop in loops])
    outer = [k for k in np.argsort(areas) if areas[k] > 0]

    def surfaces_of(segments: np.ndarray) -> np.ndarray:
        inside = [_encloses(x[ends[loops[k]]], x[ends[segments]].mean(axis=1)) for k in outer]
        return 1 + np.argmax(inside, axis=0)

    holes, interfaces = np.flatnonzero(areas < 0), np.flatnonzero(~outline.exterior)
    of_hole = surfaces_of(np.array([loops[k][0] for k in holes], dtype=int))
    of_interface = surfaces_of(interfaces)
    for surface, k in enumerate(outer, 1):
        yield f"Plane Surface({surface}) = {{{_listed([k + 1, *holes[of_hole == surface] + 1])}}};"
        if len(embedded := interfaces[of_interface == surface]):
            yield f"Curve{{{_listed(embedded + 1)}}} In Surface{{{surface}}};"
    yield f'Physical Surface("domain", 1) = {{1:{len(outer)}}};'
    # Gmsh numbers a named group after those that it has.
    for tag in np.unique(outline.tags)[::-1].tolist():
        label = f'"{_NAMES[tag]}"' if tag in _NAMES else tag
        yield f"Physical Curve({label}) = {{{_listed(np.flatnonzero(outline.tags == tag) + 1)}}};"


def _loops(outline: Outline) -> Iterator[np.ndarray]:
    """Yield the segments of each closed curve of the boundary, in order."""
    leaving: dict[int, list[int]] = {}
    for segment in np.flatnonzero(outline.exterior).tolist():
        leaving.setdefault(int(outline.simplices[segment, 0]), []).append(segment)
    for start, segments in leaving.items():
        while segments:
            loop = [segments.pop()]
            while (point := int(outline.simplices[loop[-1], 1])) != start:
                loop.append(leaving[point].pop())
            yield np.array(loop)


def _encloses(segments: Array, points: Array) -> np.ndarray:
    """Count the crossings of a ray along x."""
    inside = np.zeros(len(points), dtype=bool)
    for (x0, y0, _), (x1, y1, _) in segments:
        left = ((x1 - x0) * (points[:, 1] - y0) > (y1 - y0) * (points[:, 0] - x0)) == (y1 > y0)
        inside ^= left & ((y0 > points[:, 1]) != (y1 > points[:, 1]))
    return inside


def _listed(numbers: Iterable[float], separator: str = ", ") -> str:
    return separator.join(map(repr, np.asarray(numbers).tolist()))
