"""C = E⁻¹ M E⁻¹ for the user's own E."""

from functools import partial

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.factory import inverse_mass
from hdsa_dolfinx.covariance.field import FieldCovariance
from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.choice import elliptic_solver
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.prior.custom.general import OperatorCovariance, Pieces
from hdsa_dolfinx.spaces.field import FiniteElementSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout

type Mask = npt.NDArray[np.bool_]


class _ScalarElliptic(FieldCovariance):
    def __init__(
        self, space: FiniteElementSpace, matrix: SparseMatrix, fixed: Mask, options: SolverOptions
    ) -> None:
        super().__init__(space, 1.0, None, False, fixed, options)
        # The calibration's solvers need a pattern that holds M's.
        padded = matrix.with_pattern_of(space.mass_matrix.matrix)
        self._new_elliptic = partial(padded.decoupled, fixed)


def elliptic_covariance(
    space: FunctionLayout, matrix: SparseMatrix, fixed: Mask, options: SolverOptions
) -> Covariance:
    """Return C, with the Matérn covariance's solvers unless E may couple components. Collective."""
    if isinstance(space, FiniteElementSpace):
        return _ScalarElliptic(space, matrix, fixed, options)
    solve = elliptic_inverse(space, matrix, fixed, options)
    white = inverse_mass(space, fixed, SolverOptions(prefix=options.prefix + "mass_"))
    pieces = Pieces(
        lambda dual: solve(space.mass(solve(dual))),
        lambda primal: matrix @ white.apply(matrix @ primal),
        lambda noise: solve(space.mass(white.factor(noise))),
        lambda dual: white.factor_transpose(space.mass(solve(dual))),
        restricted=True,
    )
    return OperatorCovariance(space, pieces, fixed, options)


def elliptic_inverse(
    space: FunctionLayout, matrix: SparseMatrix, fixed: Mask, options: SolverOptions
) -> Operator:
    """Return E⁻¹ on the rows that are not fixed. Collective."""
    dimension, free = space.V.mesh.topology.dim, ~fixed[:, None]
    solver = elliptic_solver(matrix.decoupled(fixed), dimension, options, "the given elliptic")

    def solve(dual: Array) -> Array:
        return free * solver.solve(free * dual)

    return solve
