"""The preconditioned CG recurrence on a panel, whose columns stop one by one."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.accuracy import relaxed
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.linalg.solvers.multigrid import Hierarchy, VCycle

# One real or complex number for each column.
type Scalars = npt.NDArray[Any]

# A slower solve has a poorer preconditioner, whose residual understates the error by more.
_USUAL_CYCLES = 30


class StoppingTest:
    """Tells, for each column, when the preconditioned residual has fallen by a tolerance.

    Measuring that takes a V-cycle, of which an inexact solve has only a few. So such a solve also
    stops once its rate so far says that the step under way is the last.

    Attributes:
        reduction: The last norm that was measured, relative to the first.
        foreseen: Where the next step is the last.
    """

    def __init__(self, tolerance: float, least: Array | float) -> None:
        self._tolerance, self._least = relaxed(tolerance), least
        self._inexact = self._tolerance > tolerance

    @np.errstate(invalid="ignore", over="ignore")
    def met(self, squares: Array, cycles: int) -> npt.NDArray[np.bool_]:
        """Take the squared norms after so many V-cycles, and return where they are small enough."""
        if cycles == 0:
            self._first, self._last = squares, (squares, -1)
        (before, then), self._last = self._last, (squares, cycles)
        known = self._first != 0
        self.reduction = np.sqrt(ratio(squares, np.maximum(self._first, self._least), known))
        self.foreseen = np.zeros(len(squares), dtype=bool)
        if self._inexact and cycles > 1:
            latest = ratio(squares, before, known) ** (0.5 / (cycles - then))
            overall = ratio(squares, self._first, known) ** (0.5 / cycles)
            self.foreseen = self.reduction * np.maximum(latest, overall) <= self._tolerance
        allowed = self._tolerance / max(cycles / _USUAL_CYCLES, 1.0)
        return (self.reduction <= allowed) & np.isfinite(self._first)


class Recurrence(ABC):
    """The vectors and the loop of CG. A subclass has the kernels of its arithmetic.

    Args:
        hierarchy: The preconditioner.
        kernels: Those for the panel's width.
        r: The right-hand sides, which become the residuals.
        columns: The number of solutions.
        what: The matrix's name in error messages.

    Attributes:
        iterations: The number of iterations so far.
    """

    def __init__(
        self, hierarchy: Hierarchy, kernels: Any, r: Array, columns: int, what: str
    ) -> None:
        self._rows, width = r.shape
        self._kernels, self._cycle, self._what = kernels, VCycle(hierarchy, kernels, width), what
        self._r, self._q = r, new_panel(self._rows, width, r.dtype)
        self._x, self._p = (
            new_panel(self._rows, columns, r.dtype),
            new_panel(self._rows, width, np.float32),
        )
        self._x[:], self._p[:], self._cycle.rhs[:] = 0.0, 0.0, r
        self.iterations = 0

    def solve(self, tolerance: float, max_iterations: int, least: Array | float = 0.0) -> Array:
        """Return the solutions, or raise ``ConvergenceError``. Collective.

        The first preconditioned residuals count as having squared norms of at least ``least``.
        """
        step: Scalars = np.zeros(self._x.shape[1])
        previous_rz, test = step, StoppingTest(tolerance, least)
        active = np.ones(len(step), dtype=bool)
        for self.iterations in range(max_iterations + 1):
            with event("VCycle"):
                sums = self._cycle.run()
            rz, squares = self._products(sums)
            active &= ~test.met(np.abs(squares), self.iterations)
            self._turn(step, ratio(rz, previous_rz, active & (self.iterations > 0)))
            if not active.any():
                return self._x
            pq = self._curvature()
            if not np.all((self._usable(pq) & self._usable(rz) & np.isfinite(squares))[active]):
                raise self._failure("the matrix is not positive definite, or is too near singular")
            step, previous_rz = ratio(rz, pq, active), rz
            active &= ~test.foreseen
            if not active.any():
                self._turn(step, np.zeros_like(step))
                return self._x
            self._advance(step)
        raise self._failure(f"the residual fell only to {test.reduction[active].max():.1e}")

    @abstractmethod
    def _products(self, sums: Array) -> tuple[Scalars, Array]:
        """Return r·z and the residual's squared norm, from a V-cycle's local sums. Collective."""

    @abstractmethod
    def _turn(self, step: Scalars, keep: Scalars) -> None:
        """Add the last step to x, and then set p = z + keep p."""

    @abstractmethod
    def _curvature(self) -> Scalars:
        """Set q = A p, and return p·q. Collective."""

    @abstractmethod
    def _advance(self, step: Scalars) -> None:
        """Subtract step q from r."""

    @abstractmethod
    def _usable(self, products: Scalars) -> npt.NDArray[np.bool_]:
        """Return where a product lets the recurrence go on."""

    def _failure(self, reason: str) -> ConvergenceError:
        return failure(self._what, self.iterations, "CG", reason)


def failure(what: str, iterations: int, method: str, reason: str) -> ConvergenceError:
    """Return the error of a blocked solver."""
    return ConvergenceError(
        f"The solve with {what} did not converge after {iterations} iterations of {method} with "
        f"multigrid: {reason}. petsc_options can choose another solver."
    )


def ratio(top: Scalars, bottom: Scalars, where: npt.NDArray[np.bool_]) -> Scalars:
    """Divide in some places, and give zero in the others."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=where & (bottom != 0))
