"""VTK's legacy format, which has no mark for its end."""

import re
import shutil
import statistics
import tempfile
from pathlib import Path
from typing import Any

from vtkmodules.vtkIOLegacy import vtkDataSetReader

from hdsa_dolfinx.io.parsers.vtk.grids import vtk_errors


def read_legacy(plain: Path, path: Path) -> Any:
    """Return VTK's data set for ``path``, given the file or its copy in plain UTF-8."""
    with plain.open("rb") as file:
        is_text = re.search(rb"(?im)^\s*ASCII\s*$", file.read(1024))
        file.seek(max(0, plain.stat().st_size - 512))
        tail = file.read()
    if not is_text or tail[-1:].isspace():
        return _read(plain, path)
    if ends_inside_a_number(tail):
        raise ValueError(
            f"{path} seems to be cut short inside its last number, {tail.split()[-1].decode()}. "
            "If it is whole, end it with a line break."
        )
    # VTK notices that values are missing only if the last line is ended.
    with tempfile.TemporaryDirectory() as folder:
        ended = shutil.copyfile(plain, Path(folder, path.name))
        with ended.open("ab") as copy:
            copy.write(b"\n")
        return _read(ended, path)


def _read(file: Path, path: Path) -> Any:
    reader = vtkDataSetReader()
    for kind in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    with vtk_errors(path):
        reader.SetFileName(str(file))
        reader.Update()
    return reader.GetOutputDataObject(0)


def ends_inside_a_number(tail: bytes) -> bool:
    """Programs end the last line. Editors may not, but then the number is like those before it."""
    lengths = []
    for word in reversed(tail.split()[-11:]):
        if not re.fullmatch(rb"[-+.\d][-+.\deE]*", word):
            break
        lengths.append(len(word.lstrip(b"+-")))
    return len(lengths) > 1 and lengths[0] < statistics.median_high(lengths[1:])
