"""The fields in a mesh file, step by step, on the one rank that reads it."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyvista

from hdsa_dolfinx.interpolation.patches import Basis, Patch, Source
from hdsa_dolfinx.io.formats.choice import choose
from hdsa_dolfinx.io.formats.datasets import field_names, open_steps
from hdsa_dolfinx.io.formats.vtk_cells import cells_of
from hdsa_dolfinx.linalg.blocks import Array


class FileComponent(NamedTuple):
    """A scalar field. Fields with one ``serial`` have the very same ``source``."""

    source: Source
    serial: int
    values: Array


class FieldFile:
    """Some fields of a file.

    Args:
        path: The file.
        names: The fields, or ``None`` for its only one.
        gdim: The number of coordinates of the target. A flat mesh loses its others.

    Attributes:
        times: The times of the steps, or ``None`` if there is only one.
    """

    def __init__(self, path: Path, names: Sequence[str] | None, gdim: int) -> None:
        self._path, self._names, self._gdim = path, names, gdim
        self._steps = open_steps(path, names)
        times = [step.time for step in self._steps]
        if len(times) > 1 and not np.isfinite(np.array(times, dtype=float)).all():
            raise ValueError(f"{path} has several steps, but not a finite time for each")
        self.times = np.array(times) if len(times) > 1 else None
        self._known: dict[int, Source] = {}

    def read(self, step: int) -> list[FileComponent]:
        """Return the components of the fields at a step."""
        grids = self._steps[step].load()
        if not grids:
            raise ValueError(f"{self._path} has no cells")
        components = []
        for name in choose(self._names, field_names(grids), self._path):
            at_points = any(name in grid.point_data for grid in grids)
            data = [(g, g.point_data if at_points else g.cell_data) for g in grids]
            holders = [grid for grid, arrays in data if name in arrays]
            values = [self._numbers(arrays[name], name) for _, arrays in data if name in arrays]
            source = _source(holders, at_points, self._gdim)
            if not source.patches:
                raise ValueError(f"{self._path} has no lines, surfaces or volumes with {name!r}")
            if source.size != sum(map(len, values)):
                raise ValueError(f"{self._path} has the wrong number of values for {name!r}")
            serial = _fingerprint(source)
            source = self._known.setdefault(serial, source)
            components += [FileComponent(source, serial, c) for c in np.vstack(values).T]
        self._known = {component.serial: component.source for component in components}
        return components

    def _numbers(self, array: Array, name: str) -> Array:
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name!r} in {self._path} does not hold real numbers")
        return np.array(array, dtype=np.float64).reshape(len(array), -1)


def _source(grids: list[pyvista.DataSet], at_points: bool, gdim: int) -> Source:
    parts, patches, size = cells_of(grids), [], 0
    everywhere = np.vstack([x for x, _ in parts])
    extents = np.ptp(everywhere, axis=0)
    flat = (np.arange(3) >= gdim) & (extents <= 1e-6 * extents.max())
    for grid, (x, groups) in zip(grids, parts, strict=True):
        x[:, flat] = 0.0
        for shape, nodes, indices in groups:
            if at_points:
                patches.append(Patch(shape, x, nodes, shape, size + nodes))
            else:
                patches.append(
                    Patch(shape, x, nodes, Basis.constant(shape.cell), size + indices[:, None])
                )
        size += grid.n_points if at_points else grid.n_cells
    # Codes write a discontinuous field by repeating points.
    distinct = at_points and np.diff(np.sort(everywhere @ np.sqrt([1, 2, 3]))).all()
    return Source(patches, size, bool(distinct))


def _fingerprint(source: Source) -> int:
    """Tell whether the mesh is that of the last step, so that its points need no new search."""
    digest = hashlib.blake2b(str(source.size).encode(), digest_size=8)
    for patch in source.patches:
        for array in (patch.x, patch.nodes, patch.rows):
            digest.update(np.ascontiguousarray(array).data)
    return int.from_bytes(digest.digest())
