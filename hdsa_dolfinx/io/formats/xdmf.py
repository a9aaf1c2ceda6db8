"""Split an XDMF file into self-contained grids, which VTK then reads one at a time.

Given a whole file, VTK crashes on the includes that DOLFINx writes and on a missing HDF5 file, and
gives every field the times of all the others.
"""

import copy
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

_MAX_NESTING = 20


def parse_xml(path: Path) -> Element:
    """Return the root of an XML file, or raise ``ValueError``."""
    try:
        return ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not well-formed XML: {error}") from None


def grids(path: Path) -> list[tuple[float | None, Element]]:
    """Return each uniform grid with its time, with includes and references filled in."""
    root = _expanded(parse_xml(path), path, 0)
    return [timed for grid in root.findall("Domain/Grid") for timed in _leaves(grid, None)]


def field_names(grid: Element) -> list[str]:
    """Return the names of the fields on a grid."""
    return [attribute.get("Name", "") for attribute in grid.findall("Attribute")]


def document(grid: Element, names: list[str], path: Path) -> str:
    """Return XDMF text with one grid of ``path`` and only the named fields."""
    single = Element("Grid", Name="grid", GridType="Uniform")
    for tag in ("Topology", "Geometry"):
        part = grid.find(tag)
        if part is None:
            raise ValueError(f"{path} has a grid, {grid.get('Name')!r}, with no {tag}")
        single.append(part)
    for attribute in grid.findall("Attribute"):
        if attribute.get("Name") in names:
            if attribute.get("Center", "Node").lower() not in ("node", "cell"):
                raise ValueError(
                    f"{attribute.get('Name')!r} in {path} is neither point nor cell data. If it is "
                    "a checkpoint of legacy FEniCS, save it with write() instead."
                )
            single.append(attribute)
    single = copy.deepcopy(single)
    for item in single.iter("DataItem"):
        _complete(item, path)
    text = ElementTree.tostring(single, encoding="unicode")
    return f'<?xml version="1.0"?><Xdmf Version="2.0"><Domain>{text}</Domain></Xdmf>'


def _complete(item: Element, path: Path) -> None:
    """Name the heavy data by an absolute path, and check that it is there."""
    # Without a precision VTK would round to single, and DOLFINx gives none.
    kind = item.get("Format", "XML").upper()
    if kind != "BINARY" and "Precision" not in item.attrib:
        item.set("Precision", "8")
    text = (item.text or "").strip()
    if kind in ("HDF", "BINARY") and text:
        name, colon, dataset = text.rpartition(":") if kind == "HDF" else (text, "", "")
        heavy = (path.parent / name).absolute()
        if not heavy.is_file():
            raise ValueError(f"{path} keeps its data in {heavy}, which is missing")
        # The prefix lets the path itself contain a colon.
        item.text = f"FILE:{heavy}{colon}{dataset}" if kind == "HDF" else str(heavy)


def _leaves(grid: Element, time: float | None) -> Iterator[tuple[float | None, Element]]:
    children, stamp, listed = grid.findall("Grid"), grid.find("Time"), []
    if stamp is not None and "Value" in stamp.attrib:
        time = float(stamp.attrib["Value"])
    elif stamp is not None:
        listed = [float(word) for word in "".join(stamp.itertext()).split()]
        if stamp.get("TimeType", stamp.get("Type")) == "HyperSlab":
            listed = [listed[0] + k * listed[1] for k in range(len(children))]
    if not children and grid.get("GridType", "Uniform") == "Uniform":
        yield time, grid
    for index, child in enumerate(children):
        yield from _leaves(child, listed[index] if index < len(listed) else time)


def _expanded(root: Element, path: Path, nesting: int) -> Element:
    """Replace includes and references by what they point at."""
    if nesting > _MAX_NESTING:
        raise ValueError(f"{path} includes itself")
    for parent in list(root.iter()):
        if any(_points_elsewhere(child) for child in parent):
            parent[:] = [new for child in parent for new in _targets(child, root, path, nesting)]
    return root


def _points_elsewhere(element: Element) -> bool:
    return element.tag.endswith("}include") or "Reference" in element.attrib


def _targets(element: Element, root: Element, path: Path, nesting: int) -> list[Element]:
    if not _points_elsewhere(element):
        return [element]
    pointer = element.get("xpointer", element.get("Reference", ""))
    if pointer == "XML":
        pointer = element.text or ""
    if "href" in element.attrib:
        other = path.parent / element.attrib["href"]
        root = _expanded(parse_xml(other), other, nesting + 1)
    found = _select(root, pointer.strip()) if pointer else [root]
    if not found or nesting > _MAX_NESTING:
        raise ValueError(f"{path} refers to {pointer!r}, which is not there")
    return [new for target in found for new in _targets(target, root, path, nesting + 1)]


def _select(root: Element, pointer: str) -> list[Element]:
    """Evaluate the few forms of XPath that XDMF writers use."""
    if pointer.startswith("element("):
        pointer = re.sub(r"\d+", r"*[\g<0>]", pointer[8:-1])
    pointer = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer)
    top = Element("document")
    top.append(root)
    found = [top]
    for slashes, tag, tests in re.findall(r"(/+)([\w*]+)((?:\[[^\]]*\])*)", pointer):
        parents = [e for parent in found for e in parent.iter()] if slashes == "//" else found
        found = [e for parent in parents for e in _filtered(parent.findall(tag), tests)]
    return found


def _filtered(elements: list[Element], tests: str) -> list[Element]:
    for test in re.findall(r"\[([^\]]*)\]", tests):
        if test.isdigit():
            elements = elements[int(test) - 1 : int(test)]
        elif match := re.fullmatch(r"""@(\w+)\s*=\s*["'](.*)["']""", test):
            elements = [e for e in elements if e.get(match[1]) == match[2]]
        else:
            elements = [e for e in elements if e.tag in re.findall(r"self::(\w+)", test)]
    return elements
