"""The preconditioned CG recurrence on a panel, whose columns stop one by one."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.linalg.solvers.multigrid import Hierarchy, VCycle

# One real or complex number for each column.
type Scalars = npt.NDArray[Any]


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
        self._r, self._q = r, new_panel(*r.shape)
        self._x, self._p = new_panel(self._rows, columns), new_panel(self._rows, width, np.float32)
        self._x[:], self._p[:], self._cycle.rhs[:] = 0.0, 0.0, r
        self.iterations = 0

    def solve(self, tolerance: float, max_iterations: int) -> Array:
        """Return the solutions, or raise ``ConvergenceError``. Collective."""
        step: Scalars = np.zeros(self._x.shape[1])
        previous_rz = step
        for self.iterations in range(max_iterations + 1):
            with event("VCycle"):
                sums = self._cycle.run()
            rz, squares = self._products(sums)
            if self.iterations == 0:
                target, active = tolerance**2 * squares, np.ones(len(rz), dtype=bool)
            active &= ~(np.abs(squares) <= target)
            self._turn(step, ratio(rz, previous_rz, active & (self.iterations > 0)))
            if not active.any():
                return self._x
            pq = self._curvature()
            if not np.all((self._usable(pq) & self._usable(rz) & np.isfinite(squares))[active]):
                raise self._failure("the matrix is not positive definite, or is too near singular")
            step, previous_rz = ratio(rz, pq, active), rz
            self._advance(step)
        worst = tolerance * np.sqrt(np.abs(squares[active] / target[active]).max())
        raise self._failure(f"the residual fell only to {worst:.1e}")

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
