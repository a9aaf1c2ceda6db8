"""Saved objects: one versioned file, replaced atomically, that opens on any number of ranks."""

from hdsa_dolfinx.io.archive.objects import ArchiveReader, ArchiveWriter

__all__ = ["ArchiveReader", "ArchiveWriter"]
