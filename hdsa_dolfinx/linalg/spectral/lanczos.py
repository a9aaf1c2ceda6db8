"""Block Lanczos with thick restarts, on SLEPc's basis vectors.

SLEPc's Krylov-Schur is the same method with one vector, and has no block form. A block takes about
twice as many columns, each at a small part of the cost, and it finds repeated eigenvalues at once.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx._core.memory import require_memory
from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.linalg.panels import WIDTHS, copy_in_tiles, new_panel
from hdsa_dolfinx.linalg.spectral.basis import Basis, entries, new_vectors, small_array

WIDTH = WIDTHS[0]
_MAX_STEPS, _MAX_UNCHECKED = 2000, 4
# The basis is cut back when it exceeds this many times the wanted vectors, plus some panels.
_GROWTH, _SPARE_PANELS = 4, 16
# New directions that are shorter than this share of the longest are mostly error.
_INDEPENDENT = 1e-6
# Lost orthogonality grows only from one panel to the next. While the error is below this share, it
# is enough to orthogonalise every second panel against the whole basis.
_SMALL_ERROR = 2e-6


def largest_basis(wanted: int) -> int:
    """Return the size at which the search for ``wanted`` pairs restarts."""
    return _GROWTH * wanted + (_SPARE_PANELS + 2) * WIDTH


class BlockLanczos:
    """The Krylov space of an operator that is self-adjoint in a metric, by default the identity.

    Its methods are collective.
    """

    def __init__(
        self, comm: MPI.Intracomm, rows: int, operator: Operator, metric: PETSc.Mat | None
    ) -> None:
        self._comm, self._rows, self._operator, self._metric = comm, rows, operator, metric
        self._basis = Basis(comm, rows)
        self._panel, self._weighted = (new_vectors(comm, rows, WIDTH) for _ in range(2))
        self._panel.setOrthogonalization(block=SLEPc.BV.OrthogBlockType.CHOL)
        # The operator in the basis. Only its upper triangle is kept.
        self._projection = np.empty((0, 0))
        self._may_skip_cleaning = False

    def converge(
        self, start: Array, wanted: Callable[[Array], int], tolerance: float
    ) -> tuple[Array, Array] | None:
        """Return the dominant values and vectors, or ``None`` if the space stops growing first.

        Args:
            start: A random panel.
            wanted: Tells from the current magnitudes, descending, how many must converge.
            tolerance: The residual's norm, as a share of the value.
        """
        self._load(self._operator(start))
        coupling, first_coupled, due = self._normalize(self._panel), 0, 0
        last_check, last_digits_left = -1, 0.0
        for step in range(_MAX_STEPS):
            if coupling is None:
                break
            coupling = self._extend(first_coupled)
            first_coupled = self._basis.size - WIDTH
            if coupling is None or step < due:
                continue
            values, vectors = self._ritz_pairs()
            count = wanted(np.abs(values))
            self._require_room(count)
            residuals = np.linalg.norm(coupling @ vectors[-WIDTH:, :count], axis=0)
            worst = (residuals / np.abs(values[:count])).max()
            if count < len(values) and worst <= tolerance:
                self._restart(values, vectors, math.ceil(count / WIDTH))
                return values[:count], self._basis.as_block()[:, :count]
            digits_left = math.log10(max(worst / tolerance, 1.0))
            rate = (last_digits_left - digits_left) / (step - last_check)
            last_check, last_digits_left = step, digits_left
            # A large projected problem is not free, so go on while the end is surely some way off.
            if len(values) > 8 * WIDTH:
                due = step + int(min(digits_left / max(1.25 * rate, 0.5), _MAX_UNCHECKED))
            if len(values) + 2 * WIDTH > largest_basis(count):
                self._restart(values, vectors, 3 * count // (2 * WIDTH) + _SPARE_PANELS // 4)
                first_coupled = 0
        return None

    def destroy(self) -> None:
        """Free the vectors."""
        for vectors in (self._basis, self._panel, self._weighted):
            vectors.destroy()

    def _require_room(self, count: int) -> None:
        """The number of pairs shows only as the search goes, and it can only rise."""
        columns = max(3 * count - self._basis.size, 0) + 3 * count // 2 + 8 * WIDTH
        advice = "Raise the threshold, or lower max_modes."
        what = f"Finding {count - 1} or more modes"
        require_memory(self._comm, 8 * self._rows * columns, what, advice)

    def _extend(self, first: int) -> Array | None:
        """Add the panel to the basis, and return the next one's share of the operator's image.

        But for rounding and inexact solves, the rest of the image lies from column ``first`` on.
        """
        self._basis.append(self._panel)
        self._projection = np.pad(self._projection, (0, WIDTH))
        with entries(self._panel) as columns:
            panel = copy_in_tiles(columns, new_panel(self._rows, WIDTH))
        self._load(self._operator(panel))
        parts = self._project_out(self._basis, self._panel, first)
        size = np.abs(parts[-WIDTH:]).max()
        # What lies in older panels is error. In the projection it would tie converged vectors to
        # each new panel, and their residuals would stall at the accuracy of the solves.
        if self._may_skip_cleaning:
            self._may_skip_cleaning = False
        else:
            errors = self._project_out(self._basis, self._panel)
            parts += errors[first:]
            self._may_skip_cleaning = np.abs(errors).max() <= _SMALL_ERROR * size
        self._projection[first:, -WIDTH:] = parts
        return self._normalize(self._panel, size)

    def _load(self, block: Array) -> None:
        with entries(self._panel) as columns:
            copy_in_tiles(block, columns)

    def _project_out(self, basis: Basis, panel: SLEPc.BV, first: int = 0) -> Array:
        weighted = panel if self._metric is None else panel.matMult(self._metric, self._weighted)
        parts = basis.inner(weighted, first)
        basis.add_to(panel, -parts, first)
        return parts

    def _normalize(self, panel: SLEPc.BV, least: float = 0.0) -> Array | None:
        """Return R of a panel's Cholesky QR, done twice, or ``None`` if it is near singular."""
        triangle = np.eye(WIDTH)
        # With the metric on the basis too, SLEPc would hold its product with every vector.
        panel.setMatrix(self._metric)
        for _ in range(2):
            squares = self._comm.bcast(np.linalg.eigvalsh(small_array(panel.dot(panel))))
            if not squares[0] > _INDEPENDENT**2 * max(squares[-1], least**2):
                return None
            root = PETSc.Mat().createDense((WIDTH, WIDTH), comm=PETSc.COMM_SELF).setUp()
            panel.orthogonalize(root)
            triangle, least = np.triu(small_array(root)) @ triangle, 0.0
            if squares[0] > 1e-3 * squares[-1]:
                break
        panel.setMatrix(None)
        return triangle

    def _ritz_pairs(self) -> tuple[Array, Array]:
        # One rank solves, so that all hold the same signs.
        values, vectors = on_root(self._comm, lambda: np.linalg.eigh(self._projection, "U"))
        order = np.argsort(-np.abs(values), kind="stable")
        return values[order], vectors[:, order]

    def _restart(self, values: Array, vectors: Array, panels: int) -> None:
        """Keep only some panels of dominant Ritz vectors, and make them orthonormal to rounding."""
        kept, ritz = Basis(self._comm, self._rows), self._panel.duplicate()
        for coefficients in np.hsplit(vectors[:, : panels * WIDTH], panels):
            ritz.scale(0.0)
            self._basis.add_to(ritz, coefficients)
            if kept.size:
                self._project_out(kept, ritz)
            self._normalize(ritz)
            kept.append(ritz)
        for dropped in (self._basis, ritz):
            dropped.destroy()
        self._basis, self._projection = kept, np.diag(values[: kept.size])
        self._may_skip_cleaning = False
