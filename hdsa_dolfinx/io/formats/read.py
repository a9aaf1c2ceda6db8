"""Read fields and finite vectors that other programs wrote."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from hdsa_dolfinx._core.collective import collective_errors, on_root
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.interpolation.patches import Basis, Patch, Source
from hdsa_dolfinx.interpolation.transfer import Target, resample
from hdsa_dolfinx.io.formats import tables
from hdsa_dolfinx.io.formats.choice import choose
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.factory import wrap_function_space
from hdsa_dolfinx.spaces.series import checked_times

_NOTHING = Source([], 0, True)
_POSITIONS = ("x", "points:0", "points_0", "position", "coordinate")


@event("Read")
def read_field(
    path: str | os.PathLike[str],
    V: fem.FunctionSpace | None,
    name: str | Sequence[str] | None = None,
    *,
    times: npt.ArrayLike | None = None,
    method: str = "interpolate",
    tolerance: float | None = None,
    decimal: str | None = None,
) -> Value:
    """Read point or cell data from a file with any mesh onto a space. Collective.

    Args:
        path: A VTU, PVTU, PVD, legacy VTK, VTKHDF, XDMF or Exodus file. A field in 1D, or a finite
            vector, may also be in a ``.csv`` or ``.npy`` file.
        V: The space to read onto, or ``None`` for a finite vector.
        name: The field or the column, which may be left out if there is only one. Several names
            give the components of ``V`` in order.
        times: The times at which to take a series, or a single time. By default they are the
            file's.
        method: ``"interpolate"``, or ``"project"`` for the L2 projection.
        tolerance: How far outside the file's mesh a point may lie, as a share of the size of a cell
            of that mesh. The default is 0.15, or 0.01 on a line, and at most 2% of its size.
        decimal: ``"."`` or ``","``, for a CSV file that could be read either way.

    Returns:
        A ``Function``, a ``TimeSeries`` if the file has several times, or without ``V`` an array.

    Raises:
        ValueError: If the field is missing, the file is damaged, or it does not cover ``V``.
        OSError: If the file cannot be opened.
    """
    path, names = Path(path), [name] if isinstance(name, str) else name
    if names is not None and not (isinstance(names, Sequence) and len(names)):
        raise ValueError(f"name must be a string or a list of strings, not {name!r}")
    if V is None or (isinstance(V, fem.FunctionSpace) and V.ufl_element().is_real):
        return _read_vector(path, V, names, times, decimal)
    target = Target(V, method, tolerance, str(path))
    if path.suffix.lower() in tables.SUFFIXES:
        return resample(
            None,
            times,
            lambda _: _from_table(path, target, names, decimal),
            target.unpack,
            f"{path}",
        )
    return _from_mesh_file(path, target, names, times)


def _from_mesh_file(
    path: Path, target: Target, names: Sequence[str] | None, times: npt.ArrayLike | None
) -> Value:
    comm = target.space.comm
    with collective_errors(comm):
        if comm.rank == 0:
            # VTK is slow to import, and only this rank needs it.
            from hdsa_dolfinx.io.formats.field_file import FieldFile

            file = FieldFile(path, names, target.gdim)
    known = on_root(comm, lambda: file.times)
    # A stand-in for each mesh that rank 0 holds, so that all ranks reuse a map together.
    stand_ins: dict[int, Source] = {}

    def column(step: int) -> Array:
        with collective_errors(comm):
            components = file.read(step) if comm.rank == 0 else []
        serials = comm.bcast([component.serial for component in components])
        if comm.rank == 0:
            return target.column([c.source for c in components], [c.values for c in components])
        sources = [stand_ins.setdefault(serial, Source([], 0, True)) for serial in serials]
        return target.column(sources, [np.empty(0)] * len(sources))

    return resample(known, times, column, target.unpack, str(path))


def _read_vector(
    path: Path,
    V: fem.FunctionSpace | None,
    names: Sequence[str] | None,
    times: npt.ArrayLike | None,
    decimal: str | None,
) -> Value:
    comm = MPI.COMM_SELF if V is None else V.mesh.comm
    known, rows = on_root(comm, lambda: _vectors(path, names, decimal))
    if V is None:
        return resample(known, times, rows.__getitem__, np.array, str(path))
    space = wrap_function_space(V)
    if rows.shape[1] != space.global_size:
        raise ValueError(f"{path} has {rows.shape[1]} values, not {space.global_size}")
    return resample(known, times, lambda k: rows[k, : space.size], space.unpack, str(path))


def _vectors(
    path: Path, names: Sequence[str] | None, decimal: str | None
) -> tuple[Array | None, Array]:
    """Return the times, if the table has a column of them, and a row per vector."""
    if path.suffix.lower() not in tables.SUFFIXES:
        raise ValueError(f"A finite vector must be in a .csv or .npy file. {path} needs a space V.")
    table = tables.read_table(path, decimal)
    values = table.values if names is None else _columns(table, names, path)
    if table.is_series:
        return checked_times(table.values[:, 0]), values if names else values[:, 1:]
    if min(values.shape) > 1:
        hint = f" Name one of the columns {table.names}." if any(table.names) else ""
        raise ValueError(f"{path} is not one row or one column: its shape is {values.shape}.{hint}")
    return None, values.reshape(1, -1)


def _columns(table: tables.Table, names: Sequence[str], path: Path) -> Array:
    chosen = choose(names, [name for name in table.names if name], path)
    for name in chosen:
        if table.names.count(name) > 1:
            raise ValueError(f"{path} has more than one column named {name!r}")
    return table.values[:, [table.names.index(name) for name in chosen]]


def _from_table(
    path: Path, target: Target, names: Sequence[str] | None, decimal: str | None
) -> Array:
    """Interpolate linearly between the rows of a table."""
    comm, source, values = target.space.comm, _NOTHING, np.empty((0, 0))
    if target.mesh.topology.dim != 1:
        raise ValueError(f"{path} has no cells, so it can only give a field on a 1D mesh")
    scalar = target.fields[0]
    with collective_errors(comm):
        if comm.rank == 0:
            table = tables.read_table(path, decimal)
    bare = on_root(comm, lambda: table.values.shape[1] == 1)
    # Values with no positions are those at the dofs. The table is as large as what is gathered.
    dofs = comm.gather(scalar.V.tabulate_dof_coordinates()[: scalar.size, 0]) if bare else None
    with collective_errors(comm):
        if comm.rank == 0:
            x, values = _profile(
                table, names, path, np.sort(np.concatenate(dofs)) if dofs else None
            )
            source = _line(x)
    count = comm.bcast(values.shape[1])
    return target.column([source] * count, list(values.reshape(-1, count).T))


def _profile(
    table: tables.Table, names: Sequence[str] | None, path: Path, dofs: Array | None
) -> tuple[Array, Array]:
    """Return increasing positions, and the values there."""
    if table.is_series:
        raise ValueError(f"{path} starts with a column of times, so it holds vectors and no field")
    if dofs is not None:
        if len(dofs) != len(table.values) or len(dofs) < 2 or not np.diff(dofs).all():
            raise ValueError(
                f"{path} has {len(table.values)} values and no positions, so they must be those at "
                f"the {len(dofs)} distinct dofs, from left to right. Add a column x."
            )
        return dofs, table.values if names is None else _columns(table, names, path)
    plain = [name.lower().split(" ")[0] for name in table.names]
    axis = next((plain.index(name) for name in _POSITIONS if name in plain), 0)
    x, values = table.values[:, axis], np.delete(table.values, axis, axis=1)
    if names is None and any(table.names) and values.shape[1] != 1:
        names = choose(None, [name for k, name in enumerate(table.names) if k != axis], path)
    order = np.argsort(x)
    if len(x) < 2 or not np.diff(x[order]).all():
        raise ValueError(
            f"{path} needs at least two positions, and none twice, in column {axis + 1}"
        )
    return x[order], (values if names is None else _columns(table, names, path))[order]


def _line(x: Array) -> Source:
    basis = Basis("interval", 1, ((0.0,), (1.0,)))
    nodes = np.arange(len(x) - 1)[:, None] + np.arange(2)
    return Source([Patch(basis, np.outer(x, [1, 0, 0]), nodes, basis, nodes)], len(x), True)
