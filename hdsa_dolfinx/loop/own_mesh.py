"""The expensive model's own mesh in a loop: given, or taken from a run, and kept in the folder."""

from pathlib import Path

from dolfinx import fem

from hdsa_dolfinx._core.collective import on_root, warn
from hdsa_dolfinx.interpolation.geometry import Geometry, mesh_of, spaces_on
from hdsa_dolfinx.interpolation.transfer import transfer
from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.prior.data.geometry import GivenGeometry, checked_geometry, geometry_behind
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.lists import ListSpace
from hdsa_dolfinx.spaces.series import TimeSeries

FORMAT_VERSION = 1
FILE_NAME = "geometry.hdsa"


class OwnMesh:
    """Its methods are collective. With ``False``, the runs' meshes are not looked at."""

    def __init__(self, problem: Problem, given: GivenGeometry) -> None:
        self._states, self._fixed = problem.state_space, problem.moving_domain is None
        self._geometry, self._wanted = checked_geometry(given, self._states), given is not False
        if self._geometry is not None and not self._fixed:
            raise ValueError("geometry is one mesh, but with a ShapeControl each run has its own")
        self._saved = False

    def on_our_mesh(self, state: Value) -> Value:
        """Return a state, moved to the problem's mesh if it is on another."""
        return _moved(state, self._states.spatial) if self._fixed else state

    def note(self, state: Value, folder: Path | None) -> None:
        """Take the mesh behind a run's state if none is known, and keep it in the folder."""
        if self._wanted and self._fixed and self.current(folder) is None:
            self._geometry = geometry_behind(state, self._states)
        if self._geometry is not None and folder is not None and not self._saved:
            try:
                _save(self._geometry, self._states, folder / FILE_NAME)
                self._saved = True
            except OSError as error:
                warn(
                    f"The expensive model's mesh is not saved, so pass geometry to resume. {error}"
                )

    def current(self, folder: Path | None) -> Geometry | None:
        """Return the geometry, which another job may have saved."""
        unknown = self._wanted and self._geometry is None
        if unknown and folder and on_root(self._states.comm, (folder / FILE_NAME).exists):
            self._geometry, self._saved = _load(self._states, folder / FILE_NAME), True
        return self._geometry


def _moved(state: Value, space: Space) -> Value:
    if isinstance(space, ListSpace) and isinstance(state, list) and len(state) == len(space.parts):
        return [_moved(each, part) for each, part in zip(state, space.parts, strict=True)]
    V, first = getattr(space, "V", None), state[0] if isinstance(state, TimeSeries) else state
    if V is None or not isinstance(first, fem.Function) or first.function_space.mesh is V.mesh:
        return state
    return transfer(state, V, extend=True)


def _save(geometry: Geometry, states: Space, path: Path) -> None:
    writer = ArchiveWriter(states.comm, "geometry", FORMAT_VERSION)
    writer.values["tags"] = list(geometry.tags)
    for name, space in (
        ("shares", geometry.cells),
        ("moments", geometry.pieces),
        ("uncovered", states.spatial),
    ):
        writer.add_space(name, space)
        writer.add_block(f"{name}/values", space, getattr(geometry, name))
    writer.write(path)


def _load(states: Space, path: Path) -> Geometry:
    reader = ArchiveReader(path, states.comm, "geometry", FORMAT_VERSION)
    cells, pieces = spaces_on(mesh_of(states))
    shares, moments, uncovered = (
        reader.block(f"{name}/values", reader.space(name, space))
        for name, space in (("shares", cells), ("moments", pieces), ("uncovered", states.spatial))
    )
    return Geometry(cells, shares, tuple(reader.values["tags"]), uncovered, pieces, moments)
