"""A preconditioner for the reduced Hessian that inverts it on a randomised sketch of its range."""

import numpy as np

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.blocks import Array, Operator, in_batches, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.panels import panels
from hdsa_dolfinx.linalg.sparse import SMALL_ROWS
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.spaces.base import Space

# The relative errors of the solves that find the sketch, and of those that project H on it.
_RANGE_ERROR, _PROJECTION_ERROR = 1e-3, 1e-3
# Directions whose squared weight in the sketch is below this share are rounding.
_RESOLVED = 1e-13


def is_large(space: Space, point: Linearization) -> bool:
    """Whether the solves are so costly that it pays to sketch, and to be inexact. Collective."""
    return point.blocked and space.comm.allreduce(len(point.state)) > SMALL_ROWS


class HessianSketch:
    """The balancing preconditioner (Mandel, 1993), with the stiff modes of H as its coarse space.

    The misfit adds a few large eigenvalues to the cost of the control, and they are what CG spends
    its iterations on. They are sought in the range of the Gauss-Newton term, since noise would
    drown them in that of H. The result is positive definite wherever ``precondition`` is, however
    far the point has moved since. Collective.

    Args:
        space: The control's space.
        point: The derivatives.
        hessian: H, restricted to the changes that are allowed.
        precondition: P, a stand-in for H⁻¹ that is restricted likewise.
        modes: The size of the sketch, which is doubled for a control with several components.

    Attributes:
        condition: The spread of the eigenvalues of P H that were found, or infinity if none were.
            An error in the solves of a product grows by at most about this much in a solution.
    """

    @event("HessianSketch")
    def __init__(
        self,
        space: Space,
        point: Linearization,
        hessian: Operator,
        precondition: Operator,
        modes: int,
    ) -> None:
        self._space, self._precondition, self.condition = space, precondition, np.inf
        self._vectors: Array | None = None
        modes = min(modes * min(len(space.components), 2), space.global_size)
        with inexactly(_RANGE_ERROR):
            basis, spread = self._range(point, modes)
        if basis.shape[1]:
            with inexactly(min(_PROJECTION_ERROR, 1 / spread)):
                self._project(basis, self._by_batch(hessian, basis))

    def __call__(self, dual: Array) -> Array:
        """Apply the preconditioner. Collective."""
        if self._vectors is None:
            return self._precondition(dual)
        comm, (basis, curved) = self._space.comm, self._vectors
        coarse = inner(comm, basis, dual)
        rest = self._precondition(dual - curved @ coarse)
        rest += basis @ (self._level * coarse - inner(comm, curved, rest))
        return rest

    def _by_batch(self, operator: Operator, block: Array) -> Array:
        parts = (columns for columns, _ in panels(block.shape[1]))
        return in_batches(operator, block, parts, np.empty(block.shape))

    def _range(self, point: Linearization, modes: int) -> tuple[Array, float]:
        """Return a basis that is orthonormal in P⁻¹, and the spread of its singular values."""
        space = self._space
        noise = space.white_noise(make_stream_ids(0, "sketch", modes))
        if space.global_size > modes:
            duals = self._by_batch(lambda z: point.coupling_transpose(point.tangent(z)), noise)
        else:
            duals = space.mass(noise)
        primals = self._by_batch(self._precondition, duals)
        values, rotation = self._eigenpairs(primals, duals)
        kept = values > max(_RESOLVED * values[-1], 0.0)
        roots = np.sqrt(values[kept])
        return primals @ (rotation[:, kept] / roots), roots[-1] / roots[0] if kept.any() else 1.0

    def _project(self, basis: Array, curved: Array) -> None:
        """Make the basis orthonormal in H, unless H is not positive definite on it."""
        values, rotation = self._eigenpairs(basis, curved)
        if values[0] > 1e-12 * values[-1] > 0:
            # The smallest Ritz value puts the deflated modes beside the others.
            self._level, self.condition = values[0], values[-1] / values[0]
            self._vectors = np.empty((2, *basis.shape))
            for block, target in zip((basis, curved), self._vectors, strict=True):
                np.matmul(block, rotation / np.sqrt(values), out=target)

    def _eigenpairs(self, primals: Array, duals: Array) -> tuple[Array, Array]:
        gram = inner(self._space.comm, primals, duals)
        return self._space.comm.bcast(np.linalg.eigh((gram + gram.T) / 2))
