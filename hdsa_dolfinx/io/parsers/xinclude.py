"""Fill in the includes and references of an XDMF file."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

from hdsa_dolfinx.io.parsers.guards import admit
from hdsa_dolfinx.io.parsers.markup import parse_xml

_MAX_NESTING = 20


def expanded(root: Element, path: Path, nesting: int = 0) -> Element:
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
        admit(other, path)
        root = expanded(parse_xml(other), other, nesting + 1)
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
