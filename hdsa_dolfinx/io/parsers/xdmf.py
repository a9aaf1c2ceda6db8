"""XDMF files, one uniform grid at a time.

VTK builds each mesh. Given a whole file it would crash on the includes that DOLFINx writes, and
give every field the times of all the others. It also trusts the sizes that the XML states, so each
array is first checked against them.
"""

import copy
import math
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from hdsa_dolfinx.io.parsers.choice import choose, wanted
from hdsa_dolfinx.io.parsers.grid import Grid, Output, outputs_of
from hdsa_dolfinx.io.parsers.markup import parse_xml
from hdsa_dolfinx.io.parsers.vtk.grids import grids_of, vtk_errors
from hdsa_dolfinx.io.parsers.xdmf_items import is_plain, prepare_item, read_item
from hdsa_dolfinx.io.parsers.xinclude import expanded

# XDMF lists a symmetric tensor as xx, xy, xz, yy, yz, zz.
_FROM_TENSOR6 = [0, 1, 2, 1, 3, 4, 2, 4, 5]


def outputs(path: Path, names: Sequence[str] | None) -> list[Output]:
    """Return the grids of each output that has one of the fields."""
    tops = expanded(parse_xml(path), path).findall("Domain/Grid")
    leaves = [leaf for k, grid in enumerate(tops) for leaf in _leaves(grid, None, (k,), path)]
    chosen = set(choose(names, [name for *_, grid in leaves for name in _names(grid)], path))
    leaves = [leaf for leaf in leaves if not chosen or chosen & set(_names(leaf[2]))]
    if not leaves:
        raise ValueError(f"{path} has no grids")
    # Without fields this is for the mesh, which may stand before a series and have no time.
    return outputs_of(leaves) if chosen else outputs_of(leaves)[:1]


def field_names(path: Path) -> list[str]:
    """Return the names of the fields on any of the grids."""
    return [name for grid in expanded(parse_xml(path), path).iter("Grid") for name in _names(grid)]


def load(path: Path, key: list[Element], names: Sequence[str] | None) -> list[Grid]:
    """Return the grids of an output."""
    return [grid for element in key for grid in _load(element, names, path)]


def _load(element: Element, names: Sequence[str] | None, path: Path) -> list[Grid]:
    chosen = wanted(names, _names(element))
    attributes = [each for each in element.findall("Attribute") if each.get("Name") in chosen]
    for attribute in attributes:
        if attribute.get("Center", "Node").lower() not in ("node", "cell"):
            raise ValueError(
                f"{attribute.get('Name')!r} in {path} is neither point nor cell data. If it is "
                "a checkpoint of legacy FEniCS, save it with write() instead."
            )
    # VTK evaluates functions and hyperslabs. It would pad or cut the components of the others.
    plain = [each for each in attributes if is_plain(each)]
    text = _document(element, [each for each in attributes if each not in plain], path).encode()
    reader = vtkXdmfReader()
    reader.SetReadFromInputString(True)
    reader.SetInputString(text, len(text))
    with vtk_errors(path):
        reader.Update()
    grids = grids_of(reader.GetOutputDataObject(0), chosen, path)
    for grid in grids:
        grid.names = _names(element)
        for attribute in plain:
            _add(grid, attribute, path)
    return grids


def _add(grid: Grid, attribute: Element, path: Path) -> None:
    item, at_points = attribute.findall("DataItem")[0], attribute.get("Center", "Node").lower()
    values = read_item(item, path)
    count = len(grid.x) if at_points == "node" else grid.cell_count
    kind = attribute.get("AttributeType", attribute.get("Type", "Scalar")).lower()
    # A structured grid has an axis per direction, and some writers list all components in a row.
    rows = {math.prod(values.shape[:axes]) for axes in range(1, values.ndim + 1)}
    flat = values.ndim == 1 and kind != "scalar" and values.size % count == 0
    if count in rows or flat:
        values = values.reshape(count, -1)
    if kind == "tensor6" and values.shape[1:] == (6,):
        values = values[:, _FROM_TENSOR6]
    grid.add(attribute.get("Name", ""), values, at_points == "node")
    if ":/Function/" in (item.text or ""):
        grid.order = "dolfinx"


def _names(grid: Element) -> list[str]:
    return [attribute.get("Name", "") for attribute in grid.findall("Attribute")]


def _document(grid: Element, attributes: list[Element], path: Path) -> str:
    """Return XDMF text with one grid of ``path`` and only some attributes."""
    single = Element("Grid", Name="grid", GridType="Uniform")
    for tag in ("Topology", "Geometry"):
        part = grid.find(tag)
        if part is None:
            raise ValueError(f"{path} has a grid, {grid.get('Name')!r}, with no {tag}")
        single.append(part)
    single.extend(attributes)
    single = copy.deepcopy(single)
    for item in single.iter("DataItem"):
        prepare_item(item, path)
    text = ElementTree.tostring(single, encoding="unicode")
    return f'<?xml version="1.0"?><Xdmf Version="2.0"><Domain>{text}</Domain></Xdmf>'


def _leaves(
    grid: Element, time: float | None, place: tuple[int, ...], path: Path
) -> Iterator[tuple[float | None, Hashable, Element]]:
    """Yield each uniform grid with its time and its place, which is the same at every time."""
    children, stamp, listed = grid.findall("Grid"), grid.find("Time"), []
    if stamp is not None and "Value" in stamp.attrib:
        time = float(stamp.attrib["Value"])
    elif stamp is not None:
        listed = [
            float(t) for item in stamp.findall("DataItem") for t in read_item(item, path).flat
        ]
        if stamp.get("TimeType", stamp.get("Type")) == "HyperSlab":
            listed = [listed[0] + k * listed[1] for k in range(len(children))]
    if not children and grid.get("GridType", "Uniform").lower() == "uniform":
        yield time, place, grid
    temporal = grid.get("CollectionType", "").lower() == "temporal"
    for index, child in enumerate(children):
        # A step that states no time has its number, as in ParaView.
        default = float(index) if temporal and time is None else time
        then = listed[index] if index < len(listed) else default
        yield from _leaves(child, then, place if temporal else (*place, index), path)
