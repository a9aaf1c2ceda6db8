"""An OpenFOAM case as its solver left it: in one piece, or decomposed."""

import gzip
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkCellCenters
from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

from hdsa_dolfinx.io.parsers.choice import choose
from hdsa_dolfinx.io.parsers.grid import Grid, Numbers, Output
from hdsa_dolfinx.io.parsers.guards import admit, remark
from hdsa_dolfinx.io.parsers.vtk.grids import grids_of, vtk_errors

_TIME = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?")
_FIELD = re.compile(rb"\bclass\s+(vol|point)\w+Field\s*;")
_OBJECT = re.compile(rb'\bobject\s+"?([^\s;"]+)')
_BACKUPS = ("~", ".orig", ".bak", ".BAK", ".old", ".save")
_STEADY = re.compile(r"ddtSchemes\s*\{[^}]*\bdefault\s+(bounded\s+)?(steadyState|localEuler)\b")
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_UNIFORM_TENSOR = re.compile(rb"(\w+)\s+uniform\s*\(((?:\s*[-+.\deE]+\b){6})\s*\)")
# Where VTK's xx, yy, zz, xy, yz, xz are in OpenFOAM's symmetric tensor.
_SYMMETRIC = [0, 3, 5, 1, 4, 2]


def outputs(path: Path, names: Sequence[str] | None) -> list[Output]:
    """Return the folders of the times that have the fields. Of a steady run, only the last."""
    case = _case(path)
    held = {folder: _fields(folder) for folder in _time_folders(case)}
    chosen = set(choose(names, [name for fields in held.values() for name in fields], path))
    folders = [folder for folder, fields in held.items() if chosen <= set(fields)]
    if chosen and not folders:
        raise ValueError(f"{path} has no time with all of {', '.join(sorted(chosen))}")
    if chosen and float(folders[-1].name) == 0:
        remark(f"{path} has only the initial values of {', '.join(sorted(chosen))}, at time 0.")
    if _is_steady(case):
        folders = folders[-1:]
    return [Output(float(folder.name), folder) for folder in folders] or [Output(None, None)]


def field_names(path: Path) -> list[str]:
    """Return the names of the fields at any time."""
    return [name for folder in _time_folders(_case(path)) for name in _fields(folder)]


def load(path: Path, key: Path | None, names: Sequence[str] | None) -> list[Grid]:
    """Return the cells of each region. Values at points take in those on the boundary."""
    case = _case(path)
    decomposed = key is not None and key.parent != case
    chosen = choose(names, _fields(key) if key else [], path)
    files = _admitted(case, key, chosen, decomposed)
    reader = vtkPOpenFOAMReader()
    with vtk_errors(path):
        reader.SetFileName(str(case.absolute() / "case.foam"))
        reader.SetCaseType(reader.DECOMPOSED_CASE if decomposed else reader.RECONSTRUCTED_CASE)
        reader.SetSkipZeroTime(False)
        reader.SetReadZones(not chosen)
        reader.UpdateInformation()
        time = 0.0 if key is None else float(key.name)
        # The reader lists the fields of the time that it is at.
        reader.SetTimeValue(time)
        reader.Modified()
        reader.UpdateInformation()
        for kind in ("Cell", "Point", "Patch"):
            for index in range(getattr(reader, f"GetNumberOf{kind}Arrays")()):
                name = getattr(reader, f"Get{kind}ArrayName")(index)
                wanted = name.endswith("internalMesh") if kind == "Patch" else name in chosen
                getattr(reader, f"Set{kind}ArrayStatus")(name, wanted)
        reader.UpdateTimeStep(time)
    blocks, tag = list(_leaves(reader.GetOutput())), 0
    grids: list[Grid] = []
    regions = [(place, data) for place, data in blocks if place[-1] == "internalMesh"]
    for place, data in regions:
        zones = [d for p, d in blocks if p[:-3] == place[:-1] and p[-2:-1] == ("cellZones",)]
        for grid in grids_of(data, names, path):
            grid.tags = tag + _zone_numbers(data, zones)
            if decomposed:
                grid.point_ids = np.unique(grid.x, axis=0, return_inverse=True)[1].ravel()
                grid.point_ids += sum(len(each.x) for each in grids)
            for file in files:
                _reorder_uniform_tensors(grid, file)
            grids.append(grid)
        tag += 1 + len(zones)
    return grids


def _case(path: Path) -> Path:
    case = path if path.is_dir() else path.parent
    if not any(case.glob("constant/**/polyMesh")) and not any(case.glob("processor*/constant")):
        path.stat()
        raise ValueError(f"{path} is no OpenFOAM case with a mesh: it lacks constant/polyMesh")
    return case


def _time_folders(case: Path) -> list[Path]:
    """List the times of the case, or of its first part if that has run further."""

    def listed(parent: Path) -> list[Path]:
        folders = [each for each in parent.glob("*/") if _TIME.fullmatch(each.name)]
        return sorted(folders, key=lambda folder: float(folder.name))

    whole = listed(case)
    for part in [case / "processor0", *case.glob("processors[0-9]*")]:
        times = listed(part)
        if times and (not whole or float(times[-1].name) > float(whole[-1].name)):
            if part.name != "processor0":
                raise ValueError(f"{case} is decomposed into collated files. Run reconstructPar.")
            return times
    return whole


def _files(folder: Path) -> list[Path]:
    """Return the files of a time, which has a folder for each region if there are several."""
    files = sorted([*folder.glob("*"), *folder.glob("*/*")])
    return [file for file in files if file.is_file() and not file.name.endswith(_BACKUPS)]


def _fields(folder: Path) -> list[str]:
    return [_name(file) for file in _files(folder) if _FIELD.search(_content(file, 4096))]


def _name(file: Path) -> str:
    return file.name.removesuffix(".gz")


def _content(file: Path, size: int = -1) -> bytes:
    with gzip.open(file) if file.suffix == ".gz" else file.open("rb") as stream:
        return stream.read(size)


def _reorder_uniform_tensors(grid: Grid, file: Path) -> None:
    """VTK puts a list of symmetric tensors in its own order, but not a uniform one."""
    name = _name(file)
    values = grid.cell_data.get(name)
    if values is None or values.shape[1] != 6:
        return
    for key, text in _UNIFORM_TENSOR.findall(_content(file)):
        tensor = np.array(text.split(), dtype=float)
        if (tensor != tensor[_SYMMETRIC]).any():
            # It has gone into the averages at the points, so only those of the cells are right.
            grid.point_data.pop(name, None)
        if key == b"internalField":
            values[np.isclose(values, tensor, rtol=1e-6, atol=0).all(axis=1)] = tensor[_SYMMETRIC]


def _is_steady(case: Path) -> bool:
    """Whether the times only count a solver's iterations."""
    files = [*case.glob("system/fvSchemes"), *case.glob("system/*/fvSchemes")]
    texts = [_COMMENT.sub("", file.read_text("latin-1")) for file in files]
    timed = [text for text in texts if re.search(r"ddtSchemes\s*\{\s*\w", text)]
    return bool(timed) and all(map(_STEADY.search, timed))


def _admitted(case: Path, time: Path | None, fields: list[str], decomposed: bool) -> list[Path]:
    """Check that each part has the fields, and return their files."""
    found = []
    for part in case.glob("processor[0-9]*") if decomposed else [case]:
        files = _files(part / time.name) if time else []
        held = [file for file in files if _name(file) in fields]
        if time and (lacking := set(fields) - {_name(f) for f in held}):
            raise ValueError(f"{part / time.name} lacks {', '.join(sorted(lacking))}")
        for file in files:
            # OpenFOAM goes by a file's name, and VTK by its header.
            stated = _OBJECT.search(_content(file, 4096))
            names = {_name(file), stated[1].decode("latin-1") if stated else _name(file)}
            if len(names) > 1 and names & set(fields):
                raise ValueError(f"{file} has another field's name as the object in its header")
        for file in [*held, *part.glob("constant/**/polyMesh/*")]:
            if file.is_file():
                admit(file)
        found += held
    return found


def _leaves(data: Any, place: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield each data set with the names of the blocks that hold it."""
    if data is not None and not data.IsA("vtkMultiBlockDataSet"):
        yield place, data
    elif data is not None:
        for index in range(data.GetNumberOfBlocks()):
            name = data.GetMetaData(index).Get(data.NAME())
            yield from _leaves(data.GetBlock(index), (*place, name))


def _zone_numbers(mesh: Any, zones: list[Any]) -> Numbers:
    """Number each cell by its zone, from 1. VTK gives a zone as a mesh of its own."""
    numbers = np.zeros(mesh.GetNumberOfCells(), dtype=np.int64)
    tree = KDTree(_centres(mesh)) if zones else None
    for number, zone in enumerate(zones, 1):
        if tree is not None and zone.GetNumberOfCells():
            numbers[tree.query(_centres(zone))[1]] = number
    return numbers


def _centres(mesh: Any) -> Numbers:
    centres = vtkCellCenters()
    centres.SetInputData(mesh)
    centres.Update()
    return np.array(vtk_to_numpy(centres.GetOutput().GetPoints().GetData()))
