"""First guesses from the last solutions with the same matrix (Fischer, 1998)."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots, inner

_KEPT = 6
# A preconditioned residual understates an error by up to about this factor.
_MARGIN = 4.0
# Less of a right-hand side than this is too little to be worth keeping, or to start from.
_NEW, _KNOWN = 1e-9, 0.5


class Guesses:
    """An optimiser solves again and again for right-hand sides that are nearly the same.

    Args:
        comm: The communicator.
        multiply: The matrix.
        solve: Its inverse, which also takes the norm that its tolerance is relative to.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        multiply: Operator,
        solve: Callable[[Array, Array | float], Array],
    ) -> None:
        self._comm, self._multiply, self._solve = comm, multiply, solve
        # Orthonormal right-hand sides, and their solutions.
        self._kept: list[tuple[Array, Array]] = []
        self.used = False

    def solve(self, rhs: Array) -> Array:
        """Solve for every column, and say in ``used`` whether from a guess. Collective."""
        sizes, self.used = self._norms(rhs), False
        # The squares of other sizes leave the range of double precision.
        if not (sizes.max(initial=0.0) > 1e-100 and np.all(sizes < 1e100)):
            return self._solve(rhs, 0.0)
        new, guess = self._split(rhs)
        guess *= self._norms(new) < _KNOWN * sizes
        beside = self._norms(guess)
        if beside.any():
            solution = guess + self._solve(rhs - self._multiply(guess), beside / _MARGIN)
            # A guess that is far too large has set too loose a tolerance.
            self.used = bool(np.all(beside <= 2 * self._norms(solution)))
        if not self.used:
            solution = self._solve(rhs, 0.0)
        for column in np.flatnonzero(sizes > 1e-100):
            self._keep(rhs[:, [column]] / sizes[column], solution[:, [column]] / sizes[column])
        return solution

    def _split(self, rhs: Array) -> tuple[Array, Array]:
        """Return the part that is new, and the solution for the other."""
        new, guess = rhs.copy(), np.zeros(rhs.shape)
        for known, solution in self._kept:
            weights = inner(self._comm, known, new)
            new -= known * weights
            guess += solution * weights
        return new, guess

    def _keep(self, rhs: Array, solution: Array) -> None:
        new, guess = self._split(rhs)
        if (size := self._norms(new)[0]) <= _NEW:
            return
        if len(self._kept) == _KEPT:
            self._kept = [(rhs, solution)]
            return
        # Cancellation has left some of the old directions in it.
        new, more = self._split(new)
        self._kept.append((new / size, (solution - guess - more) / size))

    def _norms(self, block: Array) -> Array:
        return np.sqrt(column_dots(self._comm, block, block))
