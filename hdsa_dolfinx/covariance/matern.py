"""The Matérn covariance of a DOLFINx function space."""

from collections.abc import Sequence

import numpy.typing as npt
from dolfinx import fem

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx._core.shown import brief
from hdsa_dolfinx.covariance.block import BlockCovariance
from hdsa_dolfinx.covariance.factory import (
    Smoothness,
    checked_anisotropy,
    per_component,
    unit_covariance,
)
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.spaces.dirichlet import fixed_rows
from hdsa_dolfinx.spaces.factory import wrap_function_space


@documented("mat precision sample stream statistics trace modes")
class MaternCovariance(BlockCovariance):
    """The covariance C = α E⁻¹ M E⁻¹, with E = βK + M, of a random field. Collective.

    C maps dual vectors, such as assembled linear forms, to coefficient vectors. Samples use the
    exact mass matrix, and are the same on any number of ranks.

    Args:
        V: A continuous or discontinuous Lagrange space: scalar, blocked or mixed.
        alpha: The variance scale α: one for all components, or one for each.
        beta: The smoothness β, likewise. It has the units of a squared length.
        bcs: Dirichlet conditions, whose dofs are removed from E and M. Samples vanish there.
        anisotropy: A constant tensor Θ, or its diagonal, for K = ∫ ∇u · Θ ∇v.
        robin: Add the Robin term that stops the variance from doubling at the boundary.
        petsc_options: Options for the solves with E. They apply on top of CG with GAMG.
        petsc_options_prefix: The prefix under which options are read from PETSc's database.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        alpha: float | Sequence[float],
        beta: float | Sequence[float],
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        anisotropy: npt.ArrayLike | None = None,
        robin: bool = False,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "hdsa_covariance_",
    ) -> None:
        space = wrap_function_space(V)
        count = len(space.components)
        with collective_errors(space.comm):
            alphas = [positive_number("alpha", a) for a in per_component("alpha", alpha, count)]
            betas = [
                positive_number("beta", b, or_zero=True) for b in per_component("beta", beta, count)
            ]
            tensor = checked_anisotropy("anisotropy", anisotropy)
        fixed = fixed_rows(space, bcs)
        options = SolverOptions(petsc_options, petsc_options_prefix)
        parts = [
            unit_covariance(part.space, Smoothness(b, tensor, robin), fixed[part.rows], options)
            for part, b in zip(space.components, betas, strict=True)
        ]
        super().__init__(space, parts, alphas)
        self.alpha, self.beta = alpha, beta

    def __repr__(self) -> str:
        values = f"alpha={brief(self.alpha)}, beta={brief(self.beta)}"
        return f"MaternCovariance({values}, {self.space.global_size} unknowns)"
