"""The inverse of the reduced Hessian: whole, or projected on its leading modes."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_maxima, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.panels import recycling
from hdsa_dolfinx.linalg.solvers.krylov import IndefiniteOperatorError, krylov_solve
from hdsa_dolfinx.linalg.spectral.eigen import Eigenproblem
from hdsa_dolfinx.posterior.active_set import ActiveSet
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.optimization.lagrangian import as_lagrangian
from hdsa_dolfinx.problems.optimization.sketch import HessianSketch, is_large
from hdsa_dolfinx.spaces.base import Space

_NOT_DEFINITE = (
    "The reduced Hessian is not positive definite, so the control is no strict minimiser. "
    "Optimise further, or regularise the objective."
)
# Samples take many solves, so an earlier sketch serves only a Hessian that is this close.
_MISMATCH = 0.03
# A sketch takes two products per mode, which this many columns repay within a few iterations.
_SKETCH_FROM = 16
# The relative error of a sample that only enters a statistic, whose own error is some percent.
_SAMPLE_ERROR = 1e-3
# The error of the solves in such a sample, times the condition number that may amplify it.
_SOLVE_ERROR = 0.1


class FreeHessian:
    """H, or the Lagrangian's, on the changes that keep the active bounds and constraints.

    Its methods are collective.

    Attributes:
        point: The derivatives of the objective, or of the Lagrangian.
        active: Those changes.
        large: Whether the solves are costly enough for a sketch and for inexact samples.
    """

    def __init__(self, point: Linearization, space: Space, bounds: Bounds) -> None:
        self.point, self.space = as_lagrangian(space, point, bounds), space
        self.active = ActiveSet(self.point, space, bounds)
        self.large = is_large(space, point)

    def apply(self, directions: Array) -> Array:
        """Apply Πᵀ H Π."""
        return self.active.project_transpose(self.point.hessian(self.active.project(directions)))

    def lift(self, solve: Operator) -> Array:
        """Return the change of the optimum as each active constraint's value rises by one.

        ``solve`` applies H⁻¹. Only constraints on the state can change, so the others get zeros.
        """
        lift = self.active.lift.copy()
        for index, each in enumerate(self.point.constraints):
            if not column_maxima(self.space.comm, each.point.state_gradient)[0]:
                lift[:, index] = 0.0
        if not column_maxima(self.space.comm, lift).any():
            return lift
        return lift - solve(self.point.hessian(lift))

    def solve(self, dual: Array, options: SolverOptions, rtol: float = 1e-10) -> Array:
        """Apply H⁻¹ by preconditioned CG, or raise ``ConvergenceError``."""
        sketched = self.large or dual.shape[1] >= _SKETCH_FROM
        return krylov_solve(
            self.space.comm,
            self.apply,
            self.sketch if sketched else self._precondition,
            self.active.project_transpose(dual),
            method="cg",
            what="the reduced Hessian, which may be singular,",
            options=options,
            rtol=rtol,
        )

    def noise(self, purpose: str, count: int) -> Array:
        """Return dual noise that is the same on any number of ranks."""
        return self.space.mass(self.space.white_noise(make_stream_ids(0, purpose, count)))

    def _precondition(self, dual: Array) -> Array:
        return self.active.project(self.point.precondition(self.active.project_transpose(dual)))

    @cached_property
    def sketch(self) -> HessianSketch:
        """The preconditioner that all the solves share."""
        # Not this object's methods, because a cycle of references would keep the sketch's memory.
        twin = copy.copy(self)
        return HessianSketch(
            self.space, self.point, twin.apply, twin._precondition, self.active.project, _MISMATCH
        )


class FullInverse:
    """H⁻¹ in the free dofs, for an H that must be positive definite there."""

    def __init__(self, hessian: FreeHessian, options: SolverOptions) -> None:
        self._hessian, self._options, self._rtol = hessian, options, 1e-10

    @event("HessianSolve")
    @recycling()
    def solve(self, dual: Array) -> Array:
        """Apply H⁻¹. Collective."""
        try:
            return self._hessian.solve(dual, self._options, self._rtol)
        except IndefiniteOperatorError:
            raise ValueError(_NOT_DEFINITE) from None

    @contextmanager
    def estimating(self, rtol: float = _SAMPLE_ERROR) -> Iterator[None]:
        """On a large problem, let the body's solves be inexact. Collective."""
        if not self._hessian.large:
            yield
            return
        error, kept = min(_SOLVE_ERROR / self._hessian.sketch.condition, rtol), self._rtol
        try:
            self._rtol = rtol
            with inexactly(error):
                yield
        finally:
            self._rtol = kept

    def approximate(self, dual: Array) -> Array:
        """Apply the sketch alone, which is close to H⁻¹. Collective."""
        sketch = self._hessian.sketch
        primal = sketch(self._hessian.active.project_transpose(dual))
        primal /= sketch.level
        return primal

    def require_definite(self) -> None:
        """Solve for noise, which CG cannot do without meeting any negative curvature there is."""
        hessian = self._hessian
        if self._options.get("ksp_type") not in (None, "cg"):
            # The user's method may not mind negative curvature.
            probe = SolverOptions(prefix=self._options.prefix + "probe_")
            with suppress(ConvergenceError):
                FullInverse(hessian, probe).require_definite()
        # Each mode holds about 1 / √n of the noise.
        with self.estimating(0.01 / np.sqrt(hessian.space.global_size)):
            self.solve(hessian.noise("curvature", 1))


class ProjectedInverse:
    """Σ v vᵀ / ρ over the largest ρ of H v = ρ C_z⁻¹ v, with vᵀ C_z⁻¹ v = 1. Collective.

    With C_z = L Lᵀ this is the symmetric eigenproblem of Lᵀ H L, so C_z⁻¹ is never applied. Active
    bounds and constraints are projected out of L, and the rank is at most what they leave.

    Attributes:
        values: ρ, descending.
        vectors: A column with each v.
    """

    @event("HessianModes")
    def __init__(
        self,
        point: Linearization,
        covariance: Covariance,
        rank: int,
        options: SolverOptions,
        bounds: Bounds | None = None,
    ) -> None:
        space = covariance.space
        hessian = FreeHessian(point, space, bounds or Bounds.parse(space, None))
        self._comm = space.comm
        self.values, self.vectors = np.empty(0), np.empty((space.size, 0))
        rank = min(rank, hessian.active.dimension)
        if rank == 0:
            return

        def whitened(white: Array) -> Array:
            return covariance.factor_transpose(hessian.apply(covariance.factor(white)))

        problem = Eigenproblem(space.comm, space.keys, whitened, None, options, point.blocked)
        pairs = problem.dominant(rank)
        if pairs.values.min() <= np.finfo(float).eps * pairs.values.max():
            raise ValueError(_NOT_DEFINITE)
        # A projection needs no inverse in the other modes, so H may be singular there.
        with suppress(ConvergenceError):
            FullInverse(hessian, options).require_definite()
        self.values = pairs.values
        self.vectors = hessian.active.project(covariance.factor(pairs.vectors))

    def solve(self, dual: Array) -> Array:
        """Apply the projected inverse. Collective."""
        return (self.vectors / self.values) @ inner(self._comm, self.vectors, dual)
