"""Open netCDF files. The library would read zeros past the end of a classic one that is short."""

import math
from pathlib import Path
from typing import BinaryIO

import netCDF4

_BYTES_OF_TYPE = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def open_netcdf(path: Path) -> netCDF4.Dataset:
    """Open a classic or HDF5-based file, or raise ``ValueError`` if it is cut short."""
    size = path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(4)
        if magic in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            needed = _ClassicHeader(file, magic[3], size).end_of_data()
            if size < needed:
                raise ValueError(f"{path} is cut short: it has {size:,} of {needed:,} bytes")
    try:
        # The library takes some relative paths for URLs.
        dataset = netCDF4.Dataset(path.absolute())
    except OSError as error:
        raise ValueError(f"{path} is damaged, cut short or not netCDF: {error.strerror}") from None
    dataset.set_auto_maskandscale(False)
    dataset.set_auto_chartostring(False)
    return dataset


class _ClassicHeader:
    """Walks through the header of a classic file, for the offsets that the library hides."""

    def __init__(self, file: BinaryIO, version: int, size: int) -> None:
        self._file, self._size = file, size
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._number()
        if records == 2 ** (8 * self._count_bytes) - 1:  # A streamed file does not count them.
            records = 0
        lengths = [self._dimension() for _ in self._entries()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._entries()]
        in_records = [size for _, size, recorded in variables if recorded]
        stride = sum(size + -size % 4 for size in in_records) if in_records[1:] else sum(in_records)
        ends = [
            start + size + recorded * (records - 1) * stride
            for start, size, recorded in variables
            if records or not recorded
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._number())
        return self._number()

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Return where it starts, its size or that of one record, and whether it has records."""
        self._skip(self._number())
        shape = [lengths[self._number()] for _ in range(self._number())]
        self._skip_attributes()
        size = _BYTES_OF_TYPE[self._number(4)] * math.prod(length or 1 for length in shape)
        self._number()
        return self._number(self._offset_bytes), size, shape[:1] == [0]

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(self._number())
            self._skip(_BYTES_OF_TYPE[self._number(4)] * self._number())

    def _entries(self) -> range:
        self._number(4)
        return range(self._number())

    def _skip(self, length: int) -> None:
        self._file.seek(min(length + -length % 4, self._size), 1)

    def _number(self, width: int | None = None) -> int:
        data = self._file.read(width := width or self._count_bytes)
        if len(data) < width:
            raise ValueError("It is cut short or damaged: it ends inside its header")
        return int.from_bytes(data)
