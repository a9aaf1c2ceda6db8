"""A basis that grows by panels, held in SLEPc's BV objects."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.panels import copy_in_tiles

# Wide enough for BLAS to run at full speed, and a whole number of panels.
_CHUNK = 64


def new_vectors(comm: MPI.Intracomm, rows: int, columns: int) -> SLEPc.BV:
    """Return a BV with ``rows`` rows on this rank. Collective."""
    vectors = SLEPc.BV().create(comm)
    vectors.setSizes((rows, PETSc.DETERMINE), columns)
    vectors.setType(SLEPc.BV.Type.MAT)
    return vectors


@contextmanager
def entries(vectors: SLEPc.BV) -> Iterator[Array]:
    """View this rank's rows of the active columns, which are column-major. Collective."""
    mat = vectors.getMat()
    try:
        yield mat.getDenseArray()
    finally:
        vectors.restoreMat(mat)


def small_array(mat: PETSc.Mat) -> Array:
    """Turn a sequential dense matrix into an array."""
    array = mat.getDenseArray(readonly=True).copy()
    mat.destroy()
    return array


class Basis:
    """Vectors in several BVs, because resizing one would hold them twice.

    Its methods are collective.

    Attributes:
        size: The number of vectors.
    """

    def __init__(self, comm: MPI.Intracomm, rows: int) -> None:
        self._comm, self._rows = comm, rows
        self._chunks: list[SLEPc.BV] = []
        self.size = 0

    def append(self, panel: SLEPc.BV) -> None:
        """Add a copy of a panel."""
        if self.size % _CHUNK == 0:
            self._chunks.append(new_vectors(self._comm, self._rows, _CHUNK))
        first, self.size = self.size, self.size + panel.getSizes()[1]
        for chunk, _ in self._from(first):
            panel.copy(chunk)

    def inner(self, vectors: SLEPc.BV, first: int = 0) -> Array:
        """Return the Euclidean products of the basis, from column ``first`` on, with vectors."""
        return np.vstack([small_array(vectors.dot(chunk))[at:] for chunk, at in self._from(first)])

    def add_to(self, vectors: SLEPc.BV, coefficients: Array, first: int = 0) -> None:
        """Add combinations of the basis, from column ``first`` on, to vectors."""
        padded = np.pad(coefficients, ((first % _CHUNK, 0), (0, 0)))
        for index, (chunk, _) in enumerate(self._from(first)):
            part = np.asfortranarray(padded[index * _CHUNK : (index + 1) * _CHUNK])
            mat = PETSc.Mat().createDense(part.shape, array=part.ravel("F"), comm=PETSc.COMM_SELF)
            vectors.mult(1.0, 1.0, chunk, mat)
            mat.destroy()

    def as_block(self) -> Array:
        """Return a copy of the vectors."""
        block = np.empty((self._rows, self.size))
        for index, (chunk, _) in enumerate(self._from(0)):
            with entries(chunk) as columns:
                copy_in_tiles(columns, block[:, index * _CHUNK : (index + 1) * _CHUNK])
        return block

    def destroy(self) -> None:
        """Free the memory now, which in parallel petsc4py would put off."""
        for chunk in self._chunks:
            chunk.destroy()

    def _from(self, first: int) -> Iterator[tuple[SLEPc.BV, int]]:
        """Yield the chunks with their columns from ``first`` on active, and where those start."""
        for start in range(first - first % _CHUNK, self.size, _CHUNK):
            chunk, at = self._chunks[start // _CHUNK], max(first - start, 0)
            chunk.setActiveColumns(at, min(self.size - start, _CHUNK))
            yield chunk, at
