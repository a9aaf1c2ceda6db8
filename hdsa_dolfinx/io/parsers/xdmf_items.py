"""The arrays of an XDMF file, checked against the sizes that it states."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from hdsa_dolfinx.io.parsers.grid import Numbers
from hdsa_dolfinx.io.parsers.guards import admit
from hdsa_dolfinx.io.parsers.markup import part_path

_BYTES = {"char": 1, "uchar": 1, "short": 2, "ushort": 2}


def is_plain(attribute: Element) -> bool:
    """Whether an attribute is one array, in the XML itself or in an HDF5 file."""
    items = list(attribute.iter("DataItem"))
    return len(items) == 1 and _is_uniform(items[0]) and _format(items[0]) in ("XML", "HDF")


def read_item(item: Element, path: Path) -> Numbers:
    """Return an array in the XML itself or in an HDF5 file."""
    if _format(item) == "HDF":
        with _dataset(item, path) as dataset:
            return dataset[()].reshape(_shape(item) or -1)
    values = np.array((item.text or "").split(), dtype=np.float64)
    if _shape(item) and values.size != math.prod(_shape(item)):
        raise ValueError(
            f"{path} is damaged: an array of shape {_shape(item)} has {values.size} values"
        )
    return values.reshape(_shape(item) or -1)


def prepare_item(item: Element, path: Path) -> None:
    """Check an array's size, and name its file by an absolute path for VTK."""
    kind = _format(item)
    # Without a precision VTK would round to single, and DOLFINx gives none.
    if kind != "BINARY" and "Precision" not in item.attrib:
        item.set("Precision", "8")
    if not _is_uniform(item):
        return
    if kind == "HDF":
        with _dataset(item, path) as dataset:
            # The prefix lets the path itself contain a colon.
            item.text = f"FILE:{Path(dataset.file.filename).absolute()}:{dataset.name}"
    elif kind == "BINARY":
        item.text = str(_binary_file(item, path).absolute())
    else:
        read_item(item, path)


def _is_uniform(item: Element) -> bool:
    return item.get("ItemType", item.get("Type", "Uniform")).lower() == "uniform" and not len(item)


def _format(item: Element) -> str:
    return item.get("Format", "XML").upper().replace("HDF5", "HDF")


def _shape(item: Element) -> tuple[int, ...]:
    return tuple(map(int, item.get("Dimensions", "").split()))


@contextmanager
def _dataset(item: Element, path: Path) -> Iterator[h5py.Dataset]:
    text = (item.text or "").strip()
    name, _, inner = text.partition(":/") if ":/" in text else text.rpartition(":")
    heavy = part_path(path, name)
    admit(heavy, path)
    mismatch = f"{path} does not match {heavy.name}, which another run may have overwritten"
    with h5py.File(heavy, "r") as file:
        if inner not in file:
            raise ValueError(f"{mismatch}: it lacks {inner}")
        dataset, shape = file[inner], _shape(item)
        if shape and dataset.size != math.prod(shape):
            raise ValueError(f"{mismatch}: {inner} has the shape {dataset.shape}, not {shape}")
        yield dataset


def _binary_file(item: Element, path: Path) -> Path:
    heavy = part_path(path, (item.text or "").strip())
    admit(heavy, path)
    kind = item.get("NumberType", item.get("DataType", "Float")).lower()
    width = _BYTES.get(kind) or int(item.get("Precision", 4))
    needed = int(item.get("Seek", 0)) + width * math.prod(_shape(item))
    if item.get("Compression", "Raw").lower() == "raw" and heavy.stat().st_size < needed:
        raise ValueError(f"{path} needs {needed:,} bytes of {heavy.name}, which is cut short")
    return heavy
