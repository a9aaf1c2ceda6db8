"""Permute blocks to and from a solver's ordering of a rank's rows."""

from typing import Self

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.native.kernels import Kernels
from hdsa_dolfinx.linalg.panels import new_panel


class Ordering:
    """An order of this rank's rows.

    Attributes:
        rows: The original index of each renumbered row.
    """

    def __init__(self, rows: npt.NDArray[np.integer], kernels: dict[int, Kernels]) -> None:
        self.rows, self._kernels = rows.astype(np.int32), kernels

    @classmethod
    @event("Ordering")
    def banded(cls, mat: PETSc.Mat, kernels: dict[int, Kernels]) -> Self:
        """Order a structurally symmetric matrix so that consecutive rows read the same rows.

        DOLFINx's numbering has a narrow band, but scatters neighbours within it. Kernels that pass
        over a matrix dozens of times gain more from Cuthill-McKee's order than it costs.
        """
        size = mat.getLocalSize()[0]
        if size == 0:
            return cls(np.arange(size), kernels)
        starts, columns = mat.getDiagonalBlock().getRowIJ()
        pattern = (np.ones(len(columns), dtype=np.int8), columns, starts)
        graph = scipy.sparse.csr_array(pattern, shape=(size, size))
        # GAMG needs the components of a vector field to stay side by side.
        if (block := mat.getBlockSize()) > 1:
            graph = graph[::block, ::block]
        nodes = reverse_cuthill_mckee(graph, symmetric_mode=True)
        return cls((block * nodes[:, None] + np.arange(block)).ravel(), kernels)

    @event("Ordering")
    def renumbered(self, mat: PETSc.Mat) -> PETSc.Mat:
        """Return a copy of a matrix in this order. Collective."""
        rows = self.rows.astype(PETSc.IntType) + mat.getOwnershipRange()[0]
        indices = PETSc.IS().createGeneral(rows, comm=mat.comm)
        copy = mat.permute(indices, indices)
        indices.destroy()
        if (block := mat.getBlockSize()) > 1:
            copy.setBlockSizes(block, block)
        return copy

    def enter(
        self,
        block: Array,
        columns: slice,
        width: int,
        by_column: Array | None = None,
        by_row: Array | None = None,
        dtype: type = np.float64,
    ) -> Array:
        """Return some columns of a block, times any factors, as a panel padded with zeros."""
        panel = new_panel(len(self.rows), width, dtype)
        layout = self._layout(block, columns, by_column)
        self._kernels[width].storing(dtype).enter(*layout, by_row, block, panel)
        return panel

    def leave(
        self,
        panel: Array,
        block: Array,
        columns: slice,
        by_column: Array | None = None,
        by_row: Array | None = None,
    ) -> None:
        """Store a panel's columns, times any factors, as some columns of a block."""
        layout = self._layout(block, columns, by_column)
        self._kernels[panel.shape[1]].storing(panel.dtype).leave(*layout, by_row, panel, block)

    def _layout(self, block: Array, columns: slice, factors: Array | None) -> tuple[object, ...]:
        if len(block) != len(self.rows):
            raise ValueError(f"The block has {len(block)} rows, not {len(self.rows)}")
        count = columns.stop - columns.start
        factors = np.ones(count) if factors is None else factors
        return len(self.rows), self.rows, block.shape[1], columns.start, count, factors
