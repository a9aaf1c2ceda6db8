"""The inverse of the reduced Hessian: whole, or projected on its leading modes."""

from contextlib import suppress

import numpy as np

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.linalg.collective import ConvergenceError
from hdsa_dolfinx.linalg.eigen import Eigenproblem
from hdsa_dolfinx.linalg.events import event
from hdsa_dolfinx.linalg.krylov import IndefiniteOperatorError, krylov_solve
from hdsa_dolfinx.linalg.noise import make_tickets
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.problems.base import Linearization
from hdsa_dolfinx.spaces.base import Space

_NOT_DEFINITE = (
    "The reduced Hessian is not positive definite, so the control is no strict minimiser. "
    "Optimise further, or regularise the objective."
)
_PROBING_ITERATIONS = 25


class FullInverse:
    """H⁻¹ by preconditioned CG."""

    def __init__(self, point: Linearization, space: Space, options: SolverOptions) -> None:
        self._point, self._space, self._options = point, space, options

    @event("HessianSolve")
    def solve(self, dual: Array, max_iterations: int = 5000) -> Array:
        """Apply H⁻¹. Collective."""
        try:
            return krylov_solve(
                self._space.comm,
                self._point.hessian,
                self._point.precondition,
                dual,
                method="cg",
                what="the reduced Hessian, which may be singular,",
                options=self._options,
                max_iterations=max_iterations,
            )
        except IndefiniteOperatorError:
            raise ValueError(_NOT_DEFINITE) from None

    def require_definite(self, max_iterations: int = 5000) -> None:
        """Solve for noise, which CG cannot do without meeting any negative curvature there is."""
        noise = self._space.white_noise(make_tickets(0, "curvature", 1))
        self.solve(self._space.mass(noise), max_iterations)


class ProjectedInverse:
    """Σ v vᵀ / ρ over the largest ρ of H v = ρ C_z⁻¹ v, with vᵀ C_z⁻¹ v = 1. Collective.

    With C_z = L Lᵀ this is the symmetric eigenproblem of Lᵀ H L, so C_z⁻¹ is never applied.

    Attributes:
        values: ρ, descending.
        vectors: A column with each v.
    """

    @event("HessianModes")
    def __init__(
        self, point: Linearization, covariance: Covariance, rank: int, options: SolverOptions
    ) -> None:
        space = covariance.space
        self._comm = space.comm

        def whitened(white: Array) -> Array:
            return covariance.factor_transpose(point.hessian(covariance.factor(white)))

        pairs = Eigenproblem(space.comm, space.keys, whitened, None, options).dominant(rank)
        if pairs.values.min() <= np.finfo(float).eps * pairs.values.max():
            raise ValueError(_NOT_DEFINITE)
        # A whole solve is what a projection is meant to save, so this search is a short one.
        with suppress(ConvergenceError):
            FullInverse(point, space, options).require_definite(_PROBING_ITERATIONS)
        self.values, self.vectors = pairs.values, covariance.factor(pairs.vectors)

    def solve(self, dual: Array) -> Array:
        """Apply the projected inverse. Collective."""
        return (self.vectors / self.values) @ inner(self._comm, self.vectors, dual)
