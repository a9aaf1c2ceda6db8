"""XML and other text in mesh files, however an editor has saved it."""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

from hdsa_dolfinx._core.text import encoding_of, read_text

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")


def whole_text(path: Path) -> str:
    """Return a text file's content, without an XML declaration, whose encoding may be stale."""
    text = read_text(path, max_bytes=path.stat().st_size, strict=False)
    return _DECLARATION.sub("", text).lstrip()


def parse_xml(path: Path) -> ElementTree.Element:
    """Return the root of an XML file, or raise ``ValueError``."""
    try:
        return ElementTree.fromstring(whole_text(path))
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not well-formed XML: {error}") from None


@contextmanager
def as_plain(path: Path, indented: bool = False) -> Iterator[Path]:
    """Yield a file that may be binary, or a copy in plain UTF-8 if an editor has changed that.

    Spaces at the start are kept if the format is ``indented``.
    """
    with path.open("rb") as file:
        head = file.read(256)
    marked = encoding_of(head) != "utf-8" or head.startswith(codecs.BOM_UTF8)
    odd_lines = b"\r\r\n" in head or (b"\r" in head and b"\n" not in head)
    if not (marked or odd_lines or (head[:1].isspace() and not indented)):
        yield path
        return
    try:
        text = read_text(path, max_bytes=path.stat().st_size)
        plain = (text if indented else _DECLARATION.sub("", text).lstrip()).encode()
    except ValueError:
        plain = path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, path.name).write_bytes(plain)
        yield Path(folder, path.name)


def part_path(owner: Path, name: str) -> Path:
    """Return the path of a file that ``owner`` lists, perhaps as Windows spells it."""
    return owner.parent / name.replace("\\", "/")
