"""The covariance of a scalar field.

A sample is √α E⁻¹ R ω, with white noise ω and R Rᵀ = M. R is a Chebyshev polynomial in the
diagonally scaled mass matrix, so the mass is not lumped.
"""

from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.shifted import ShiftedSystem
from hdsa_dolfinx.linalg.blocks import Array, orthonormalize
from hdsa_dolfinx.linalg.mass import MassMatrix
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.choice import Solver, elliptic_solver
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.linalg.spectral.eigen import Eigenpairs, Eigenproblem
from hdsa_dolfinx.spaces.field import FiniteElementSpace

# The Robin coefficient is √β over this (Roininen, Huttunen and Lasanen, 2014).
_ROBIN_DIVISOR = 1.42


class FieldCovariance(Covariance):
    """C = E⁻¹ M E⁻¹ with E = βK + M. Collective.

    Args:
        space: The scalar space.
        beta: β.
        anisotropy: The tensor in K, by default the identity.
        robin: Whether E has a Robin term that evens out the variance at the boundary.
        fixed: The rows that are removed from E and M. Samples vanish there.
        options: The options of the solves with E.
    """

    space: FiniteElementSpace

    def __init__(
        self,
        space: FiniteElementSpace,
        beta: float,
        anisotropy: Array | None,
        robin: bool,
        fixed: npt.NDArray[np.bool_],
        options: SolverOptions,
    ) -> None:
        self.space, self._beta, self._options = space, beta, options
        self._fixed = np.flatnonzero(fixed)
        self._free = ~fixed[:, None]
        self._mass = space.mass_matrix
        terms = [(beta, space.stiffness(anisotropy))]
        if robin:
            terms.append((np.sqrt(beta) / _ROBIN_DIVISOR, space.boundary_mass(anisotropy)))
        removed = fixed if space.comm.allreduce(bool(fixed.any()), op=MPI.LOR) else None
        if removed is not None:
            self._mass = MassMatrix(self._mass.matrix.decoupled(fixed), space.keys)
        # Not a method, because a cycle of references would keep the solvers' memory.
        self._new_elliptic = partial(_elliptic_matrix, space.mass_matrix.matrix, terms, removed)

    @cached_property
    def _elliptic(self) -> SparseMatrix:
        return self._new_elliptic()

    @cached_property
    def _shifted(self) -> ShiftedSystem:
        mass, dimension = self._mass.matrix, self.space.dimension
        return ShiftedSystem(mass, self._new_elliptic, dimension, self._options, self._solver)

    @cached_property
    def _solver(self) -> Solver:
        # The solver keeps what it needs of E, and a covariance that only samples needs no more.
        elliptic = self._new_elliptic()
        solver = elliptic_solver(elliptic, self.space.dimension, self._options, "E = βK + M")
        elliptic.mat.destroy()
        return solver

    @event("EllipticSolve")
    def _solve(self, dual: Array) -> Array:
        primal = self._solver.solve(self._free * dual if len(self._fixed) else dual)
        primal[self._fixed] = 0.0
        return primal

    def apply(self, dual: Array) -> Array:
        """Apply E⁻¹ M E⁻¹."""
        return self._solve(self._mass @ self._solve(dual))

    def factor(self, white: Array) -> Array:
        """Apply E⁻¹ R, where R Rᵀ = M."""
        return self._solve(self._mass.root(white))

    def factor_transpose(self, dual: Array) -> Array:
        """Apply Rᵀ E⁻¹."""
        return self._mass.root_transpose(self._solve(dual))

    def apply_precision(self, primal: Array) -> Array:
        """Apply E M⁻¹ E, which is zero in the fixed rows and columns."""
        return self._elliptic @ self._mass.solve(self._elliptic @ (self._free * primal))

    def shifted_solve(self, shift: Array, dual: Array) -> Array:
        """Apply (M + σ E M⁻¹ E)⁻¹."""
        s = np.sqrt(np.broadcast_to(shift, (1, dual.shape[1]))[0])
        if not s.any():
            return self._free * self._mass.solve(self._free * dual)
        return self._free * self._shifted.solve(s, self._free * dual, np.zeros(dual.shape))

    def shifted_factor(self, shift: Array, white: Array, more_white: Array) -> Array:
        """Solve with a right-hand side whose covariance is the matrix itself."""
        s = np.sqrt(np.broadcast_to(shift, (1, white.shape[1]))[0])
        first, second = (self._mass.root(self._free * noise) for noise in (white, more_white))
        return s * self._free * self._shifted.solve(s, first, second)

    def eigenpairs(self, threshold: float, cap: int) -> Eigenpairs:
        """Return the leading eigenpairs of E⁻¹ M."""
        available = self.space.comm.allreduce(int(self._free.sum()))
        if self._beta == 0:
            return self._flat_spectrum(min(cap, available) if threshold <= 1 else 0, available)
        problem = Eigenproblem(
            self.space.comm,
            self.space.keys,
            lambda primal: self._solve(self._mass @ primal),
            self._mass.matrix.mat,
            SolverOptions(prefix=self._options.prefix + "modes_"),
            blocked=not self._options.requested(),
        )
        # Fixed rows have the eigenvalue zero, and are no modes.
        pairs = problem.dominant(cap, max(threshold, 1e-13))
        pairs.vectors[self._fixed] = 0.0
        return pairs

    def _flat_spectrum(self, count: int, available: int) -> Eigenpairs:
        """With β = 0 every vector is a mode, with the value 1."""
        noise = self._free * self.space.white_noise(make_stream_ids(0, "eigenbasis", count))
        vectors = self._mass.solve(self._mass.root(orthonormalize(self.space.comm, noise)))
        return Eigenpairs(np.ones(count), vectors, 0 < count < available)


def _elliptic_matrix(
    mass: SparseMatrix, terms: list[tuple[float, SparseMatrix]], fixed: npt.NDArray[np.bool_] | None
) -> SparseMatrix:
    """Return M plus some weighted terms, without the fixed rows and columns. Collective."""
    elliptic = mass
    for weight, term in terms:
        elliptic = elliptic.plus(weight, term)
    return elliptic if fixed is None else elliptic.decoupled(fixed)
