"""Block Lanczos with thick restarts, which applies its operator to a whole panel at a time.

SLEPc's Krylov-Schur is the same method with one vector, and has no block form. A block takes about
twice as many columns, each at a small part of the cost, and it finds repeated eigenvalues at once.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dgemm

from hdsa_dolfinx.linalg.blocks import Array, Operator, global_sum
from hdsa_dolfinx.linalg.memory import require_memory
from hdsa_dolfinx.linalg.panels import WIDTHS

WIDTH = WIDTHS[0]
_MAX_STEPS = 2000
# The basis is cut back when it exceeds this many times the wanted vectors, plus some panels.
_GROWTH, _SPARE_PANELS = 4, 16
# New directions that are shorter than this share of the longest are mostly error.
_INDEPENDENT = 1e-6
# BLAS multiplies this many rows of a panel without first copying them.
_TILE = 512


def largest_basis(wanted: int) -> int:
    """Return the most vectors that the search for ``wanted`` pairs holds."""
    return _GROWTH * wanted + (_SPARE_PANELS + 2) * WIDTH


class BlockLanczos:
    """The Krylov space of a positive semi-definite operator, self-adjoint in a metric.

    Its methods are collective.
    """

    def __init__(self, comm: MPI.Intracomm, operator: Operator, metric: Operator) -> None:
        self._comm, self._operator, self._metric = comm, operator, metric
        self._panels: list[Array] = []
        # The operator in the basis of the panels. Only its upper triangle is kept.
        self._projection = np.empty((0, 0))

    def converge(
        self, start: Array, wanted: Callable[[Array], int], tolerance: float
    ) -> tuple[Array, Array] | None:
        """Return the leading values and vectors, or ``None`` if the space stops growing first.

        Args:
            start: A random panel.
            wanted: Tells from the current values, descending, how many must converge.
            tolerance: The residual's norm, as a share of the value.
        """
        panel, coupling = self._normalized(self._operator(start))
        recent, due = 2, 0
        for step in range(_MAX_STEPS):
            if coupling is None:
                break
            panel, coupling = self._extend(panel, recent)
            recent = 2
            if coupling is None or step < due:
                continue
            values, vectors = self._ritz_pairs()
            count = wanted(values)
            self._require_room(count)
            residuals = np.linalg.norm(coupling @ vectors[-WIDTH:, :count], axis=0)
            worst = (residuals / np.abs(values[:count])).max()
            if count < len(values) and worst <= tolerance:
                return values[:count], self._combine(vectors[:, :count])
            # The small eigenproblem is not free, and convergence takes a few more steps.
            due = step + (3 if worst > 1e6 * tolerance else 1)
            if len(values) + 2 * WIDTH > largest_basis(count):
                self._restart(values, vectors, 3 * count // (2 * WIDTH) + _SPARE_PANELS // 4)
                recent = len(self._panels) + 1
        return None

    def _require_room(self, count: int) -> None:
        """The number of pairs shows only as the search goes, and it can only rise."""
        columns = max(3 * count - len(self._projection), 0) + count + 4 * WIDTH
        needed = 8 * len(self._panels[0]) * columns
        advice = "Raise the threshold, or lower max_modes."
        require_memory(self._comm, needed, f"Finding {count - 1} or more modes", advice)

    def _extend(self, panel: Array, recent: int) -> tuple[Array, Array | None]:
        """Add a panel, and return the next one with its share of the operator's image.

        But for rounding and the errors of inexact solves, the image lies in the ``recent`` panels.
        """
        self._panels.append(panel)
        self._projection = np.pad(self._projection, (0, WIDTH))
        image = np.ascontiguousarray(self._operator(panel))
        first = max(len(self._panels) - recent, 0)
        parts = self._project_out(image, self._panels[first:])
        # What lies in older panels is error. In the projection it would tie converged vectors to
        # each new panel, and their residuals would stall at the accuracy of the solves.
        parts += self._project_out(image, self._panels)[WIDTH * first :]
        self._projection[WIDTH * first :, -WIDTH:] = parts
        return self._normalized(image, np.abs(self._projection[-WIDTH:, -WIDTH:]).max())

    def _project_out(self, image: Array, basis: list[Array]) -> Array:
        weighted = self._metric(image)
        parts = global_sum(self._comm, [_gram(panel, weighted) for panel in basis])
        for panel, part in zip(basis, parts, strict=True):
            _add_product(image, panel, -part)
        return parts.reshape(-1, WIDTH)

    def _normalized(self, block: Array, least: float = 0.0) -> tuple[Array, Array | None]:
        """Return Q and R of Cholesky QR, done twice. R is ``None`` if columns are dependent."""
        triangle = np.eye(WIDTH)
        for _ in range(2):
            gram = global_sum(self._comm, _gram(block, self._metric(block)))
            squares = self._comm.bcast(np.linalg.eigvalsh(gram))
            if not squares[0] > _INDEPENDENT**2 * max(squares[-1], least**2):
                return block, None
            root = scipy.linalg.cholesky(gram)
            block = block @ scipy.linalg.solve_triangular(root, np.eye(WIDTH))
            triangle, least = root @ triangle, 0.0
            if squares[0] > 1e-3 * squares[-1]:
                break
        return block, triangle

    def _ritz_pairs(self) -> tuple[Array, Array]:
        # One rank solves, so that all hold the same signs.
        pairs = np.linalg.eigh(self._projection, "U") if self._comm.rank == 0 else None
        values, vectors = self._comm.bcast(pairs)
        return values[::-1], vectors[:, ::-1]

    def _combine(self, coefficients: Array) -> Array:
        total = np.zeros((len(self._panels[0]), coefficients.shape[1]))
        for panel, part in zip(self._panels, coefficients.reshape(-1, WIDTH, total.shape[1])):  # noqa: B905
            _add_product(total, panel, part)
        return total

    def _restart(self, values: Array, vectors: Array, kept: int) -> None:
        """Keep only ``kept`` panels of leading Ritz vectors, which overwrite the basis by rows."""
        coefficients = np.ascontiguousarray(vectors[:, : kept * WIDTH])
        for start in range(0, len(self._panels[0]), 4096):
            rows = slice(start, start + 4096)
            rotated = np.hstack([panel[rows] for panel in self._panels]) @ coefficients
            for panel, part in zip(self._panels, np.hsplit(rotated, kept), strict=False):
                panel[rows] = part
        del self._panels[kept:]
        self._projection = np.diag(values[: kept * WIDTH])


def _gram(left: Array, right: Array) -> Array:
    """Return this rank's part of ``leftᵀ right``, for two panels."""
    whole = len(left) // _TILE * _TILE
    tiles = [panel[:whole].reshape(-1, _TILE, WIDTH) for panel in (left, right)]
    return (tiles[0].mT @ tiles[1]).sum(axis=0) + left[whole:].T @ right[whole:]


def _add_product(total: Array, panel: Array, coefficients: Array) -> None:
    """Add ``panel @ coefficients`` to a row-major block, in place."""
    factor = np.asfortranarray(coefficients.T)
    for start in range(0, len(total), 4 * _TILE):
        rows = slice(start, start + 4 * _TILE)
        dgemm(1.0, factor, panel[rows].T, 1.0, total[rows].T, overwrite_c=True)
