"""Spaces, their blocks and small values, in a container."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Concatenate

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from hdsa_dolfinx._core.collective import require
from hdsa_dolfinx.io.archive.container import Container, Stored, write_container
from hdsa_dolfinx.io.archive.lookup import positions_of
from hdsa_dolfinx.io.archive.meshes import (
    build_element,
    build_mesh,
    describe_element,
    describe_mesh,
)
from hdsa_dolfinx.linalg.blocks import Array, global_max, global_sum
from hdsa_dolfinx.linalg.halo import Halo
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.layout import as_ensemble
from hdsa_dolfinx.spaces.ensemble.members import MemberCovariance
from hdsa_dolfinx.spaces.ensemble.space import (
    EnsembleSpace,
    member_space,
)
from hdsa_dolfinx.spaces.factory import wrap_function_space
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.lists import ListSpace
from hdsa_dolfinx.spaces.moments import MomentSpace
from hdsa_dolfinx.spaces.series import SeriesSpace, same_times


class ArchiveWriter:
    """Collects what goes into one file. Its methods are collective.

    Args:
        comm: The communicator of the spaces.
        kind: What the file holds, such as ``"study"``.
        version: The version of that kind's format.

    Attributes:
        values: Anything that JSON can hold, the same on every rank.
    """

    def __init__(self, comm: MPI.Intracomm, kind: str, version: int) -> None:
        self.values: dict[str, Any] = {}
        self._comm, self._kind, self._version = comm, kind, version
        self._arrays: dict[str, Stored] = {}
        self._spaces: dict[str, Any] = {}
        self._meshes: dict[dolfinx.mesh.Mesh, tuple[str, Any]] = {}

    def require_version(self, version: int) -> None:
        """Raise the file's version, for content that an earlier reader would misread."""
        self._version = max(self._version, version)

    def add_space(self, name: str, space: Space) -> None:
        """Add a space, with its mesh."""
        spatial = space.spatial
        description = self._describe(name, spatial)
        if space.times is not None:
            description["times"] = space.times.tolist()
        if isinstance(space, EnsembleSpace):
            given = space.covariance.matrix.tolist() if space.covariance.given else None
            description["members"] = {"weights": space.weights.tolist(), "correlation": given}
        description["fingerprint"] = _fingerprint(spatial)[0].tolist()
        self._spaces[name] = description
        self._arrays[f"{name}/keys"] = spatial.keys

    def _describe(self, name: str, space: Space) -> dict[str, Any]:
        description: dict[str, Any] = {"length": space.global_size}
        if isinstance(space, ListSpace):
            parts = enumerate(space.parts)
            description["parts"] = [self._describe(f"{name}/{k}", part) for k, part in parts]
        if isinstance(space, FiniteSpace):
            self.add_array(f"{name}/mass", space.mass_matrix)
        if isinstance(space, FunctionLayout):
            description["mesh"] = self._add_mesh(space.V.mesh)
            description["element"] = describe_element(space.V.ufl_element())
        return description

    def _add_mesh(self, mesh: dolfinx.mesh.Mesh) -> str:
        if mesh not in self._meshes:
            name = f"mesh{len(self._meshes)}"
            description, arrays = describe_mesh(mesh, name)
            self._meshes[mesh] = name, description
            self._arrays |= arrays
        return self._meshes[mesh][0]

    def add_block(self, name: str, space: Space, block: npt.NDArray[Any]) -> None:
        """Add a block of a space that was added, or of its snapshots."""
        self._arrays[name] = space.snapshots(_oriented(space, block))

    def add_array(self, name: str, array: npt.ArrayLike) -> None:
        """Add a small array, of at least one dimension, that every rank holds."""
        array = np.asarray(array)
        self._arrays[name] = array if self._comm.rank == 0 else array[:0]

    def write(self, path: str | os.PathLike[str]) -> None:
        """Replace the file atomically, and make its folder if need be."""
        meshes = dict(self._meshes.values())
        content = {"values": self.values, "spaces": self._spaces, "meshes": meshes}
        write_container(Path(path), self._comm, self._kind, self._version, content, self._arrays)


class ArchiveReader:
    """Reads what an ``ArchiveWriter`` wrote, on any number of ranks. Its methods are collective.

    Args:
        path: The file.
        comm: The ranks that read it.
        kind: What the file must hold.
        newest: The newest version of that format which the caller understands.

    Attributes:
        values: The writer's ``values``.
        version: The file's version.
    """

    def __init__(
        self, path: str | os.PathLike[str], comm: MPI.Intracomm, kind: str, newest: int
    ) -> None:
        self._container = Container(Path(path), comm, kind, newest)
        self._comm, self._content = comm, self._container.content
        self.values, self.version = self._content["values"], self._container.version
        self._meshes: dict[str, dolfinx.mesh.Mesh] = {}
        self._halos: dict[Space, Halo] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._container

    def space(self, name: str, into: Space | None = None) -> Space:
        """Rebuild a space on its saved mesh, or check that ``into`` is the same one.

        A finite vector takes the saved mass matrix in either case.
        """
        saved = self._content["spaces"][name]
        mismatch = f"The {name} in {self._container.path} is not in the given space: "
        into = into and _with_saved_members(into, saved, mismatch)
        spatial = self._build(saved) if into is None else into.spatial
        if into is not None:
            _require_same_times(saved.get("times"), into.times, mismatch)
        if spatial.global_size != saved["length"]:
            raise ValueError(
                f"{mismatch}it has {saved['length']} unknowns, not {spatial.global_size}"
            )
        listed = self._container.share(f"{name}/keys")
        positions = positions_of(self._comm, spatial.keys, listed)
        require(self._comm, (positions >= 0).all(), f"{mismatch}its mesh or element is another")
        fingerprint, slack = _fingerprint(spatial)
        if np.abs(fingerprint - saved["fingerprint"]).max() > slack:
            raise ValueError(f"{mismatch}its dofs lie at other points{_moment_hint(spatial)}")
        if isinstance(spatial, FiniteSpace):
            spatial = spatial.with_mass(self.array(f"{name}/mass"))
        self._halos[spatial] = Halo(self._comm, len(listed), positions)
        member = SeriesSpace(saved["times"], spatial) if "times" in saved else spatial
        return _ensemble(member, **saved["members"]) if "members" in saved else member

    def _build(self, saved: dict[str, Any]) -> Space:
        if "parts" in saved:
            return ListSpace([self._build(part) for part in saved["parts"]])
        if "mesh" not in saved:
            return FiniteSpace(self._comm, saved["length"])
        name, description = saved["mesh"], self._content["meshes"][saved["mesh"]]
        if name not in self._meshes:
            self._meshes[name] = build_mesh(self._container, description, name)
        element = build_element(saved["element"], description["cell"])
        return wrap_function_space(fem.functionspace(self._meshes[name], element))

    def block(self, name: str, space: Space) -> npt.NDArray[Any]:
        """Return a block of a space that ``space`` returned, or of its snapshots."""
        snapshots = self._halos[space.spatial].fetch(self._container.share(name))
        return _oriented(space, snapshots.reshape(space.size, snapshots.shape[1] // space.steps))

    def array(self, name: str) -> npt.NDArray[Any]:
        """Return a small array on every rank."""
        share = self._container.share(name)
        return share if self._comm.size == 1 else np.concatenate(self._comm.allgather(share))


def _ensemble(member: Space, weights: list[float], correlation: Any) -> Space:
    if correlation is not None:
        correlation = MemberCovariance(member.comm, np.array(correlation), np.array(weights), True)
    return EnsembleSpace(member, np.array(weights), correlation)


def _with_saved_members(into: Space, saved: dict[str, Any], mismatch: str) -> Space:
    """Read a list of fields as an ensemble, or the reverse, if that is what was saved."""
    count = len(saved["members"]["weights"]) if "members" in saved else 0
    if count and not isinstance(into, EnsembleSpace):
        into = as_ensemble(into)
    given = into.count if isinstance(into, EnsembleSpace) else 0
    if given and not count and len(saved.get("parts", ())) == given:
        return ListSpace([member_space(into)] * given)
    if given != count:
        raise ValueError(f"{mismatch}it has {count or 'no'} members, not {given}")
    return into


def _oriented(space: Space, block: npt.NDArray[Any]) -> npt.NDArray[Any]:
    """Turn dofs to the orientation that files keep, or back. Masks and infinities have none."""
    if space.signs is None:
        return block
    signed = block * space.signs[:, None]
    return block if block.dtype == bool else np.where(np.isfinite(block), signed, block)


def _moment_hint(space: Space) -> str:
    if space.signs is None:
        return ""
    return (
        ". An H(div) or H(curl) element with several dofs on a face needs the mesh and the number "
        "of ranks that it was saved with"
    )


def reports_damage[**P, T](
    read: Callable[Concatenate[ArchiveReader, P], T],
) -> Callable[Concatenate[ArchiveReader, P], T]:
    """Decorate a function of a reader, so that it refuses garbled names in an unchecked header."""

    @functools.wraps(read)
    def guarded(reader: ArchiveReader, /, *args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return read(reader, *args, **kwargs)
        except (LookupError, TypeError) as error:
            if reader._container.verified:
                raise
            raise ValueError(f"{reader._container.path} has a damaged header: {error!r}") from error

    return guarded


def _require_same_times(saved: list[float] | None, given: Array | None, mismatch: str) -> None:
    if saved is None and given is None:
        return
    if saved is None or given is None or not same_times(np.array(saved), given):
        raise ValueError(f"{mismatch}it is on a different time grid")


def _fingerprint(space: Space) -> tuple[Array, float]:
    """Return a random average of the dofs' positions, and how far rounding could move it.

    Keys say nothing of geometry, so they alone would accept a mesh that was stretched.
    """
    if isinstance(space, ListSpace):
        averages, slacks = zip(*map(_fingerprint, space.parts), strict=True)
        return np.sum(averages, axis=0), sum(slacks)
    moments = [part.space for part in space.components if isinstance(part.space, MomentSpace)]
    scalar = moments[0] if moments else space.components[0].space
    if isinstance(scalar, FiniteSpace) or not isinstance(scalar, FunctionLayout):
        return np.zeros(3), 0.0
    if moments:
        # Moments have no position, but those of a fixed field tell the same.
        x = np.outer(np.abs(moments[0].probe), np.ones(3))
    else:
        x = scalar.V.tabulate_dof_coordinates()[: scalar.size]
    weights = (scalar.keys / 2.0**64) / np.sqrt(scalar.global_size)
    largest = float(global_max(space.comm, np.abs(x).max(initial=0.0)))
    return global_sum(space.comm, weights @ x), 1e-11 * largest * np.sqrt(scalar.global_size)
