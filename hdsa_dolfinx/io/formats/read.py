"""Read fields and finite vectors that other programs wrote."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.interpolation.components import checked_components, entries_named
from hdsa_dolfinx.interpolation.origin import noting
from hdsa_dolfinx.interpolation.patches import Source
from hdsa_dolfinx.interpolation.transfer import SourceField, Target, resample
from hdsa_dolfinx.io.formats.field_file import FieldFile
from hdsa_dolfinx.io.formats.pieces import Gathered, gather_rows
from hdsa_dolfinx.io.formats.root import read_on_root
from hdsa_dolfinx.io.formats.table_fields import TableFile
from hdsa_dolfinx.io.tables.columns import vectors
from hdsa_dolfinx.io.tables.names import without_unit
from hdsa_dolfinx.io.tables.table import SUFFIXES, read_table
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.factory import wrap_function_space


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
    reduce: str | float | Sequence[float] | None = None,
    extend: bool = False,
    components: str | Sequence[str | None] | None = None,
    coordinates: str | Sequence[str] | None = None,
) -> Value:
    """Read point or cell data from a file with any mesh onto a space. Collective.

    Examples:
        >>> hdsa.write_field("run.csv", accurate.solve(z_low), "T")  # as another program would
        >>> state = hdsa.read_field("run.csv", V, "T")

    Args:
        path: A VTK, XDMF, Exodus, CalculiX, EnSight, CGNS or Gmsh file, an OpenFOAM case, or a
            table such as ``.csv`` or ``.npy``.
        V: The space to read onto, or ``None`` for a finite vector.
        name: The field or the column, which may be left out if there is only one. Several names
            give the components of ``V`` in order. Of point and cell data with one name, a
            discontinuous space gets the cell data; ``"p@points"`` or ``"p@cells"`` picks either.
        times: The times at which to take a series, a single time, or ``"last"``. By default they
            are the file's.
        method: ``"interpolate"``, or ``"project"`` for the L2 projection.
        tolerance: How far outside the file's mesh a point may lie, as a share of the size of a cell
            of that mesh. The default is 0.15, or 0.01 on a line, and at most 2% of its size.
        decimal: ``"."`` or ``","``, for a CSV file that could be read either way.
        reduce: How a solid goes onto a plate, or either onto a line, as for ``transfer``.
        extend: Whether the file's mesh may have holes, likewise.
        components: Which entry of a vector or a tensor each of the file's components is, such as
            ``["xx", "yy", "zz", "xy"]``. ``None`` in the list leaves one out.
        coordinates: The columns of a table that hold the positions, where their names do not tell.

    Returns:
        A ``Function``, a ``TimeSeries`` if the file has several times, or without ``V`` an array.

    Raises:
        ValueError: If the field is missing, the file is damaged, or it does not cover ``V``.
        OSError: If the file cannot be opened.
    """
    path, names, axes = Path(path), _listed(name, "name"), _listed(coordinates, "coordinates")
    if axes and (V is None or path.suffix.lower() not in SUFFIXES):
        raise ValueError(f"coordinates is for a field in a table, which {path} is not read as")
    if V is None or (isinstance(V, fem.FunctionSpace) and V.ufl_element().is_real):
        return _read_vector(path, V, names, times, decimal)
    entries = _entries(names, V) if components is None else checked_components(components)
    target = Target(V, method, tolerance, str(path), reduce, entries, extend)
    if path.suffix.lower() not in SUFFIXES:
        gdim = target.gdim if reduce is None else 3
        found = _from_file(lambda: FieldFile(path, names, gdim), path, target, names, times)
        return noting(found, path.absolute())
    # Rank 0 holds the table, which is about as large as what is gathered.
    nodes, scalar = Gathered(target.space), target.fields[0]
    dofs = gather_rows(V.mesh.comm, scalar.V.tabulate_dof_coordinates()[: scalar.size, 0])

    def opened() -> TableFile:
        table = read_table(path, decimal, gaps=True)
        return TableFile(table, names, nodes, dofs, axes, reduced=reduce is not None)

    return _from_file(opened, path, target, names, times)


def _listed(names: str | Sequence[str] | None, argument: str) -> Sequence[str] | None:
    if names is None or isinstance(names, str):
        return None if names is None else [names]
    if not (isinstance(names, Sequence) and names and all(isinstance(n, str) for n in names)):
        raise ValueError(f"{argument} must be a string or a list of strings, not {names!r}")
    return names


def _entries(names: Sequence[str] | None, V: fem.FunctionSpace) -> tuple[str, ...] | None:
    """Return the entries of a symmetric tensor that names such as S11, S22 and S12 stand for."""
    entries = entries_named([without_unit(name) for name in names or ()])
    tensor = isinstance(V, fem.FunctionSpace) and len(V.value_shape) == 2
    return entries if tensor and entries and len(entries[0]) == 2 and "yx" not in entries else None


def _from_file(
    opened: Callable[[], FieldFile | TableFile],
    path: Path,
    target: Target,
    names: Sequence[str] | None,
    times: npt.ArrayLike | None,
) -> Value:
    comm, per_cell = target.space.comm, target.per_cell(len(names) if names else 1)
    with read_on_root(comm):
        if comm.rank == 0:
            file = opened()
    known, only = on_root(comm, lambda: (file.times, file.only_time))
    if only is not None and isinstance(times, numbers.Real):
        times = None if math.isclose(times, only, rel_tol=1e-6) else times
    stand_ins: dict[int, Source] = {}
    given = target.tolerance

    def column(step: int) -> Array:
        with read_on_root(comm):
            found = file.read(step, per_cell) if comm.rank == 0 else []
        needed, gaps = on_root(comm, lambda: (file.tolerance, file.gaps))
        target.tolerance = needed if given is None else given
        try:
            return target.column(_everywhere(comm, found, stand_ins))
        except ValueError as error:
            if gaps and "does not cover" in str(error):
                raise ValueError(
                    f"{error} Of its rows, {gaps:,} are NaN or marked invalid."
                ) from None
            raise

    return resample(known, times, column, target.unpack, str(path))


def _everywhere(
    comm: MPI.Intracomm, found: list[tuple[int, SourceField]], stand_ins: dict[int, Source]
) -> list[SourceField]:
    """Return rank 0's fields there, and empty ones of the same layout on the others. Collective.

    Each of rank 0's meshes has one stand-in, so that all ranks reuse a map together.
    """
    layouts = comm.bcast([(serial, f.values.shape[1], f.order) for serial, f in found])
    if comm.rank == 0:
        return [field for _, field in found]
    return [
        SourceField(stand_ins.setdefault(serial, Source([], 0, True)), np.empty((0, width)), order)
        for serial, width, order in layouts
    ]


def _read_vector(
    path: Path,
    V: fem.FunctionSpace | None,
    names: Sequence[str] | None,
    times: npt.ArrayLike | None,
    decimal: str | None,
) -> Value:
    comm = MPI.COMM_SELF if V is None else V.mesh.comm
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(
            f"A finite vector must be in a table ({', '.join(SUFFIXES)}). {path} needs a space V."
        )
    known, rows = on_root(comm, lambda: vectors(read_table(path, decimal), names))
    if V is None:
        return resample(known, times, rows.__getitem__, np.array, str(path))
    space = wrap_function_space(V)
    if rows.shape[1] != space.global_size:
        raise ValueError(f"{path} has {rows.shape[1]} values, not {space.global_size}")
    return resample(known, times, lambda k: rows[k, : space.size], space.unpack, str(path))
