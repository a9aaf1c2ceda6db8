"""A preconditioner for the reduced Hessian that inverts it on a randomised sketch of its range."""

from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots, everywhere, in_batches, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids, scramble, standard_normal
from hdsa_dolfinx.linalg.panels import new_panel, panels
from hdsa_dolfinx.linalg.sparse import SMALL_ROWS
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.spaces.base import Space

# The relative errors of the solves that find the sketch, and of those that project H on it.
_RANGE_ERROR, _PROJECTION_ERROR = 1e-3, 1e-3
# Directions whose squared weight in the sketch is below this share are rounding.
_RESOLVED = 1e-13
_MODES = 48


@dataclass(frozen=True)
class _Modes:
    """A basis that is orthonormal in H, and its image under H.

    Attributes:
        level: The least Ritz value of P H, which puts these modes beside the others.
        condition: The greatest one over that.
        gauge: A measure of the scale of P.
    """

    basis: Array
    curved: Array
    level: float
    condition: float
    gauge: float


# An optimisation, its corrections and their spreads often have nearly the same Hessian.
_latest: WeakKeyDictionary[Space, _Modes] = WeakKeyDictionary()


def is_large(space: Space, point: Linearization) -> bool:
    """Whether the solves are so costly that it pays to sketch, and to be inexact. Collective."""
    return point.blocked and space.comm.allreduce(len(point.state)) > SMALL_ROWS


def _gauss_newton(point: Linearization, directions: Array) -> Array:
    return point.coupling_transpose(point.tangent(directions))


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
        restrict: The projection on those changes.
        mismatch: The relative change of H up to which the space's last sketch serves again.

    Attributes:
        condition: The spread of the eigenvalues of P H that were found, or infinity if none were.
            An error in the solves of a product grows by at most about this much in a solution.
        level: The multiple of H⁻¹ that it is close to.
    """

    @event("HessianSketch")
    def __init__(
        self,
        space: Space,
        point: Linearization,
        hessian: Operator,
        precondition: Operator,
        restrict: Operator,
        mismatch: float,
    ) -> None:
        self._space, self._precondition = space, precondition
        noise = space.mass(space.white_noise(make_stream_ids(0, "gauge", 1)))
        self._gauge = float(column_dots(space.comm, noise, precondition(noise))[0])
        large = is_large(space, point)
        self._modes = _latest.pop(space, None) if large else None
        if not self._adopt(hessian, restrict, mismatch):
            self._modes = None
            count = min(_MODES * min(len(space.components), 2), space.global_size)
            with inexactly(_RANGE_ERROR):
                basis, spread = self._range(point, count)
            if basis.shape[1]:
                with inexactly(min(_PROJECTION_ERROR, 1 / spread)):
                    self._project(basis, self._by_batch(hessian, basis))
        self.condition = self._modes.condition if self._modes else np.inf
        self.level = self._modes.level if self._modes else 1.0
        if large and self._modes:
            _latest[space] = self._modes

    def __call__(self, dual: Array) -> Array:
        """Apply the preconditioner. Collective."""
        if (modes := self._modes) is None:
            return self._precondition(dual)
        coarse = inner(self._space.comm, modes.basis, dual)
        work = np.matmul(modes.curved, coarse, out=new_panel(*dual.shape))
        rest = self._precondition(np.subtract(dual, work, out=work))
        weights = modes.level * coarse - inner(self._space.comm, modes.curved, rest)
        rest += np.matmul(modes.basis, weights, out=new_panel(*dual.shape))
        return rest

    def _adopt(self, hessian: Operator, restrict: Operator, mismatch: float) -> bool:
        """Scale an earlier sketch to this P, and test it with one product."""
        if (modes := self._modes) is None or not self._gauge > 0:
            return False
        comm, level = self._space.comm, modes.level * self._gauge / modes.gauge
        self._modes = replace(modes, level=level, gauge=self._gauge)
        count = modes.basis.shape[1]
        weights = standard_normal(scramble(np.arange(count)), make_stream_ids(0, "reuse", 1))
        direction = modes.basis @ weights
        if not everywhere(comm, np.isclose(restrict(direction), direction, rtol=1e-9, atol=0)):
            return False
        with inexactly(min(_PROJECTION_ERROR, 1 / modes.condition)):
            gap = hessian(direction) - modes.curved @ weights
        square = column_dots(comm, gap, self(gap))[0]
        return bool(square <= mismatch**2 * level * np.sum(weights**2))

    def _by_batch(self, operator: Operator, block: Array) -> Array:
        parts = (columns for columns, _ in panels(block.shape[1]))
        return in_batches(operator, block, parts, np.empty(block.shape))

    def _range(self, point: Linearization, modes: int) -> tuple[Array, float]:
        """Return a basis that is orthonormal in P⁻¹, and the spread of its singular values."""
        space = self._space
        noise = space.white_noise(make_stream_ids(0, "sketch", modes))
        if space.global_size > modes:
            parts = point.batches(modes)
            duals = in_batches(partial(_gauss_newton, point), noise, parts, out=noise)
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
            basis, curved = (block @ (rotation / np.sqrt(values)) for block in (basis, curved))
            self._modes = _Modes(basis, curved, values[0], values[-1] / values[0], self._gauge)

    def _eigenpairs(self, primals: Array, duals: Array) -> tuple[Array, Array]:
        gram = inner(self._space.comm, primals, duals)
        return self._space.comm.bcast(np.linalg.eigh((gram + gram.T) / 2))
