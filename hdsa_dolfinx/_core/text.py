"""Decode and clean the text that users write or export."""

import codecs
import os

# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], *, max_bytes: int, strict: bool = True) -> str:
    """Return a file's text, with no byte-order mark and with a line feed for each line end.

    Args:
        path: A file in UTF-8 or UTF-16, with or without a byte-order mark.
        max_bytes: The largest size to accept. No more than this is read.
        strict: Whether any other encoding is an error. If not, it is taken for Windows-1252.

    Raises:
        ValueError: If the file is larger than that, or is not such text.
        OSError: If the file cannot be opened.
    """
    with open(path, "rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise ValueError(f"{path} is too large: the limit for this kind is {max_bytes:,} bytes")
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = _in_code_page(path, data, error, strict or encoding != "utf-8")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file: it contains NUL bytes")
    return _unix_lines(text.lstrip("\ufeff").removesuffix("\x1a"))


def _in_code_page(
    path: str | os.PathLike[str], data: bytes, error: UnicodeDecodeError, strict: bool
) -> str:
    if strict:
        encoding = encoding_of(data)
        line = _unix_lines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise ValueError(
            f"{path} is not UTF-8 or UTF-16 text: line {line} has the byte "
            f"0x{data[error.start]:02x}. Save it as UTF-8."
        ) from None
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def printable(name: str) -> str:
    """Replace control characters, which neither fonts nor XML can hold."""
    return "".join(letter if letter.isprintable() else " " for letter in name)


def encoding_of(data: bytes) -> str:
    """Return the encoding that the start of a text shows."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero half of each ASCII character.
    even, odd = data[0:4096:2], data[1:4096:2]
    if odd.count(0) > max(len(odd) / 2, even.count(0)):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > max(len(even) / 2, odd.count(0)) else "utf-8"


def _unix_lines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
