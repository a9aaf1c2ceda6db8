"""What Tecplot, Fluent and CFD-Post put around their tables."""

import math
import re

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array

_VARIABLES = re.compile(r"(?im)^[ \t]*VARIABLES\s*=")
_ZONE = re.compile(r"(?im)^[ \t]*ZONE\b")
_NUMBERS = re.compile(r"(?m)^[ \t]*[-+.]*\d")
_RECORD = re.compile(r"(?im)^[ \t]*(#|TITLE\s*=|FILETYPE\s*=|\w*AUXDATA\s|TEXT\s).*")
_SECTION = re.compile(r"(?m)^(?=[ \"]*\[(?:Name|Data|Lines|Faces|Spatial Fields|Parameters)\])")


def unwrapped(text: str) -> str:
    """Blank what is no part of the table of CFD-Post or of Fluent. Lines keep their numbers."""
    head = text[:4096]
    if re.search(r'(?m)^[ "]*\[Data\][\s",;]*$', head):
        return "".join(
            re.sub(r"\A.*", "", part)
            if part.lstrip(' "').startswith("[Data]")
            else "\n" * part.count("\n")
            for part in _SECTION.split(text)
        )
    if "((xy/key/label" in head:
        if len(curves := re.findall(r'\(\(xy/key/label\s+(".*")', text)) > 1:
            raise ValueError(f"it has the curves {', '.join(curves)}. Write one to a file")
        if not text.rstrip().endswith(")"):
            raise ValueError("it is cut short: it lacks the bracket that ends the curve")
        return re.sub(r"(?m)^[ \t]*(?:\(labels(.*)\)|[()].*)[ \t]*$", _quoted_names, text)
    # A report file has two titles, and then its names in brackets.
    if names := re.search(r'(?m)^\(((?:"[^"\n]*" *)+)\)[ \t]*$', head):
        return "\n" * head.count("\n", 0, names.start()) + names[1] + text[names.end() :]
    return text


def _quoted_names(labels: re.Match[str]) -> str:
    return "\t".join(re.findall(r'"[^"]*"', labels[1] or ""))


def is_tecplot(text: str) -> bool:
    """Whether a text starts as Tecplot's data files do."""
    return _VARIABLES.search(text[:4096]) is not None


def tecplot_columns(text: str) -> tuple[list[str], Array]:
    """Return the names, and the points of all zones. Zones at several times add a column."""
    head, *zones = _ZONE.split(_RECORD.sub("", _VARIABLES.split(text, 1)[1]))
    head, rest = _split_at_numbers(head)
    names = [a or b for a, b in re.findall(r'"([^"]*)"|([^\s,"\\]+)', head)]
    parts = [_zone(*_split_at_numbers(zone), len(names)) for zone in zones or [rest]]
    times = np.concatenate([np.full(len(values), time) for time, values in parts])
    values = np.vstack([values for _, values in parts])
    return (
        (["time", *names], np.column_stack([times, values])) if np.ptp(times) else (names, values)
    )


def _split_at_numbers(text: str) -> tuple[str, str]:
    start = found.start() if (found := _NUMBERS.search(text)) else len(text)
    return text[:start], text[start:]


def _zone(head: str, body: str, width: int) -> tuple[float, Array]:
    """Return a zone's time and its points, without the elements that may follow them."""
    head = re.sub(r'"[^"]*"', "", head.upper())
    if unread := re.search("CELLCENTERED|VARSHARELIST|PASSIVEVARLIST", head):
        raise ValueError(f"a zone has {unread[0]}. Save each variable at the nodes of each zone")
    stated = dict(re.findall(r"(\w+)\s*=\s*([-+.\w]+)", head))
    sizes = [int(stated[key]) for key in ("I", "J", "K", "N", "NODES") if key in stated]
    body = re.sub(r"(\d+)\*(\S+)", _repeated, body) if "*" in body else body
    words = body.replace(",", " ").upper().replace("D", "E").split()
    rows = math.prod(sizes) if sizes else -(-len(words) // max(width, 1))
    elements = {"E", "ELEMENTS"} & set(stated)
    if not 0 < rows * width <= len(words) or (len(words) > rows * width and not elements):
        raise ValueError(
            f"a zone has {len(words)} numbers, and not {rows} for each of {width} names"
        )
    packing = stated.get("DATAPACKING", stated.get("F", ""))
    if not packing and len(body.partition("\n")[0].replace(",", " ").split()) != width:
        raise ValueError("a zone does not say whether its DATAPACKING is POINT or BLOCK")
    values = np.array(words[: rows * width], dtype=np.float64)
    if np.isinf(values).any():
        raise ValueError("a zone has infinite values")
    values = values.reshape(width, rows).T if "BLOCK" in packing else values.reshape(rows, width)
    return float(stated.get("SOLUTIONTIME", 0)), values


def _repeated(match: re.Match[str]) -> str:
    if len(match[1]) > 7:
        raise ValueError(f"{match[0]!r} repeats a value too often")
    return f"{match[2]} " * int(match[1])
