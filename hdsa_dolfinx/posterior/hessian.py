"""The inverse of the reduced Hessian: whole, or projected on its leading modes."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_maxima, inner, orthonormalize
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.krylov import IndefiniteOperatorError, krylov_solve
from hdsa_dolfinx.linalg.spectral.eigen import Eigenproblem
from hdsa_dolfinx.posterior.active_set import ActiveSet
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.optimization.lagrangian import as_lagrangian
from hdsa_dolfinx.spaces.base import Space

_NOT_DEFINITE = (
    "The reduced Hessian is not positive definite, so the control is no strict minimiser. "
    "Optimise further, or regularise the objective."
)
_PROBING_ITERATIONS = 25
_DEFLATED_MODES = 64
# Deflation takes two products per mode, which this many columns repay within a few iterations.
_DEFLATE_FROM = 16


class FreeHessian:
    """H, or the Lagrangian's, on the changes that keep the active bounds and constraints.

    Its methods are collective.

    Attributes:
        point: The derivatives of the objective, or of the Lagrangian.
        active: Those changes.
    """

    def __init__(self, point: Linearization, space: Space, bounds: Bounds) -> None:
        self.point, self.space = as_lagrangian(space, point, bounds), space
        self.active = ActiveSet(self.point, space, bounds)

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

    def solve(
        self, dual: Array, options: SolverOptions, rtol: float = 1e-10, max_iterations: int = 5000
    ) -> Array:
        """Apply H⁻¹ by preconditioned CG, or raise ``ConvergenceError``."""
        return krylov_solve(
            self.space.comm,
            self.apply,
            self._deflated if dual.shape[1] >= _DEFLATE_FROM else self._precondition,
            self.active.project_transpose(dual),
            method="cg",
            what="the reduced Hessian, which may be singular,",
            options=options,
            rtol=rtol,
            max_iterations=max_iterations,
        )

    def noise(self, purpose: str, count: int) -> Array:
        """Return dual noise that is the same on any number of ranks."""
        return self.space.mass(self.space.white_noise(make_stream_ids(0, purpose, count)))

    def _precondition(self, dual: Array) -> Array:
        return self.active.project(self.point.precondition(self.active.project_transpose(dual)))

    @cached_property
    def _deflated(self) -> Operator:
        """The balancing preconditioner, which inverts H exactly on a sketch of its stiff modes.

        The misfit adds a few large eigenvalues to the cost of the control, and they are what CG
        spends its iterations on.
        """
        comm = self.space.comm
        noise = self.noise("deflation", min(_DEFLATED_MODES, self.space.global_size))
        sketch = self._precondition(self.apply(self._precondition(noise)))
        basis = orthonormalize(comm, sketch, tolerance=1e-10)
        if basis.shape[1] == 0:
            return self._precondition
        curved = self.apply(basis)
        values, rotation = comm.bcast(np.linalg.eigh(inner(comm, basis, curved)))
        if values[0] <= 1e-12 * values[-1]:
            return self._precondition
        basis, curved = (block @ (rotation / np.sqrt(values)) for block in (basis, curved))
        # The sketch's smallest Ritz value puts the deflated modes beside the others.
        ritz = np.linalg.eigvalsh(inner(comm, curved, self._precondition(curved)))
        level = max(ritz[0], 1e-12 * ritz[-1])

        def precondition(dual: Array) -> Array:
            coarse = inner(comm, basis, dual)
            rest = self._precondition(dual - curved @ coarse)
            return rest + basis @ (level * coarse - inner(comm, curved, rest))

        return precondition


class FullInverse:
    """H⁻¹ in the free dofs, for an H that must be positive definite there."""

    def __init__(self, hessian: FreeHessian, options: SolverOptions) -> None:
        self._hessian, self._options = hessian, options

    @event("HessianSolve")
    def solve(self, dual: Array, max_iterations: int = 5000) -> Array:
        """Apply H⁻¹. Collective."""
        try:
            return self._hessian.solve(dual, self._options, max_iterations=max_iterations)
        except IndefiniteOperatorError:
            raise ValueError(_NOT_DEFINITE) from None

    def require_definite(self, max_iterations: int = 5000) -> None:
        """Solve for noise, which CG cannot do without meeting any negative curvature there is."""
        noise = self._hessian.noise("curvature", 1)
        if self._options.get("ksp_type") not in (None, "cg"):
            # The user's method may not mind negative curvature.
            probe = SolverOptions(prefix=self._options.prefix + "probe_")
            with suppress(ConvergenceError):
                FullInverse(self._hessian, probe).solve(noise, max_iterations)
        self.solve(noise, max_iterations)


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
        # A whole solve is what a projection is meant to save, so this search is a short one.
        with suppress(ConvergenceError):
            FullInverse(hessian, options).require_definite(_PROBING_ITERATIONS)
        self.values = pairs.values
        self.vectors = hessian.active.project(covariance.factor(pairs.vectors))

    def solve(self, dual: Array) -> Array:
        """Apply the projected inverse. Collective."""
        return (self.vectors / self.values) @ inner(self._comm, self.vectors, dual)
