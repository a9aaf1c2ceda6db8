"""Solves with the Jacobian of a PDE and with its transpose."""

from functools import cached_property, partial
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.accuracy import exactly
from hdsa_dolfinx.linalg.blocks import Array, column_dots, everywhere, global_sum, inner
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.linalg.solvers.general import Family, GeneralSolver
from hdsa_dolfinx.problems.forms.conditions import SINGULAR_ADVICE, Conditions
from hdsa_dolfinx.problems.forms.maps import FieldMap
from hdsa_dolfinx.problems.forms.prescribed.ties import Ties
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.field import FieldSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout

_WHAT = "the Jacobian of the PDE"
# Every equation with the same conditions has the same rows, whatever terms are added to it.
_families: WeakKeyDictionary[Conditions, Family] = WeakKeyDictionary()


class Jacobian:
    """A matrix, without its Dirichlet rows and columns, and its one factorisation. Collective.

    With a null space, solutions have none of it in them, and a right-hand side is first made
    solvable by a uniform source. That is what a Lagrange multiplier for each direction would do,
    without its dense row and column.

    Args:
        matrix: ∂R/∂u, as assembled.
        conditions: The Dirichlet dofs, where solutions vanish, and the null space.
        options: The user's options.
    """

    def __init__(self, matrix: FieldMap, conditions: Conditions, options: SolverOptions) -> None:
        conditions.require_null_space(matrix)
        self.assembled, self._conditions = matrix, conditions
        self._fixed, self._null_space = conditions.held, conditions.null_space
        if conditions not in _families:
            _families[conditions] = _family(conditions.space)
        new_matrix = partial(_constrained, matrix, self._fixed, conditions.ties)
        self._solver = GeneralSolver(new_matrix, _families[conditions], options, _WHAT)

    @property
    def blocked(self) -> bool:
        """Whether the last solve shared its work between the columns."""
        return self._solver.blocked

    def solve(self, rhs: Array) -> Array:
        """Solve for every column, or raise ``ConvergenceError``. Collective."""
        if (null := self._null_space) is None:
            return self._solve(rhs, transpose=False)
        solvable = rhs - null.duals @ inner(self.assembled.comm, self._left_null_space, rhs)
        return null.remove(self._solve(solvable, transpose=False))

    def solve_transpose(self, rhs: Array) -> Array:
        """Solve with the transpose, or raise ``ConvergenceError``. Collective."""
        if (null := self._null_space) is None:
            return self._solve(rhs, transpose=True)
        solution = self._solve(null.remove_transpose(rhs), transpose=True)
        return solution - self._left_null_space @ inner(self.assembled.comm, null.duals, solution)

    def lifted(self, values: Array) -> Array:
        """Return Dirichlet values, with those of the slaves that follow them. Collective."""
        return self._conditions.tied(values)

    def reactions(self, state_gradient: Array, multipliers: Array) -> Array:
        """Return what is left of a gradient, which is that in the Dirichlet values. Collective."""
        return self._conditions.reduced(
            state_gradient + self.assembled.transpose_times(multipliers)
        )

    def multiply(self, block: Array) -> Array:
        """Return the change of the balanced residual in the rows that are not fixed. Collective."""
        return self._conditions.balanced(self.assembled @ block)

    def require_solution(self, solution: Array, rhs: Array) -> None:
        """Catch the nonsense that LU returns for a matrix that is singular to rounding."""
        residual = self._conditions.balanced(self.assembled @ solution - rhs)
        blocks = (residual, rhs[~self._conditions.fixed])
        errors, sizes = (column_dots(self.assembled.comm, block, block) for block in blocks)
        if not np.all(errors <= 1e-4 * sizes):
            raise ConvergenceError(
                f"The solve with {_WHAT} left a large residual, so it may be singular. "
                + SINGULAR_ADVICE
            )

    def require_regular(self) -> None:
        """Raise ``ConvergenceError`` if the matrix is singular, whatever the load. Collective.

        A singular matrix has no solution for a random load. The second load has the sizes of the
        terms in the first solution, so that the units of the equations do not matter.
        """
        matrix, free = self.assembled, ~self._fixed[:, None]
        reduced = self._conditions.reduced
        self._conditions.refuse_free_constants(matrix)
        if not self._is_direct():
            return
        generator, solution = np.random.default_rng(matrix.comm.rank), np.ones(free.shape)
        for _ in range(2):
            rhs = matrix.absolute_product(np.abs(solution)) * generator.uniform(1, 2, free.shape)
            solution = self._solve(rhs, transpose=False)
            solution += self._solve(rhs - matrix @ solution, transpose=False)
            met = ~free | (np.abs(reduced(matrix @ solution - rhs)) <= 1e-3 * rhs)
            if everywhere(matrix.comm, met):
                return
        raise ConvergenceError(f"The PDE is singular. {SINGULAR_ADVICE}")

    def _is_direct(self) -> bool:
        self._solve(np.zeros((len(self._fixed), 1)), transpose=False)
        return self._solver.direct

    @cached_property
    @exactly()
    def _left_null_space(self) -> Array:
        """W, with Wᵀ J = 0 and Wᵀ C = I. Advection makes it differ from the null space."""
        assert self._null_space is not None
        pins = self._conditions.tied(self._conditions.pins)
        left = pins - self._solve(self.assembled.transpose_times(pins), transpose=True)
        return left @ np.linalg.inv(inner(self.assembled.comm, self._null_space.duals, left))

    def release(self) -> None:
        """Give up a parallel solver's memory and communicators until the next solve. Collective."""
        self._solver.release()

    def _solve(self, rhs: Array, transpose: bool) -> Array:
        free = new_panel(*rhs.shape)
        free[:] = self._conditions.reduced(rhs)
        free[self._fixed] = 0.0
        try:
            solution = self._solver.solve(free, transpose)
        except ConvergenceError as error:
            if "singular" in str(error) or "PC_FAILED" in str(error):
                raise ConvergenceError(f"{error}. {SINGULAR_ADVICE}") from error
            raise
        solution[self._fixed] = 0.0
        return self._conditions.tied(solution)


def _constrained(matrix: FieldMap, fixed: npt.NDArray[np.bool_], ties: Ties | None) -> PETSc.Mat:
    """Decouple the held dofs, and keep their diagonal so that no unit is assumed."""
    mat = matrix.mat.ptap(ties.matrix.mat) if ties else matrix.mat.copy()
    diagonal = matrix.mat.getDiagonal()
    if ties:
        diagonal.array[~fixed] = mat.getDiagonal().array_r[~fixed]
    rows = np.flatnonzero(fixed) + mat.getOwnershipRange()[0]
    mat.zeroRowsColumns(rows.astype(PETSc.IntType), diag=1.0)
    diagonal.array[fixed & (diagonal.array_r == 0)] = 1.0
    mat.setDiagonal(diagonal)
    return mat


def _family(space: Space) -> Family:
    """Multigrid suits continuous Lagrange fields in 3D."""
    first = space.components[0].space
    if (
        not isinstance(first, FieldSpace)
        or first.dimension < 3
        or first.V.ufl_element().discontinuous
    ):
        return Family()
    if not isinstance(space, FunctionLayout) or space.V.ufl_element().is_mixed:
        return Family("mixed")
    return Family("elliptic", partial(_rigid_body_modes, space))


def _rigid_body_modes(space: FunctionLayout) -> Array | None:
    """Return the translations and the rotations, if the state may be a displacement."""
    if space.V.value_shape != (3,):
        return None
    x = space.V.tabulate_dof_coordinates()[: space.size // 3]
    x = x - global_sum(space.comm, x.sum(axis=0)) / (space.global_size // 3)
    modes = np.zeros((len(x), 3, 6))
    modes[:, :, :3] = np.eye(3)
    for column, (i, j) in enumerate(combinations(range(3), 2), start=3):
        modes[:, i, column], modes[:, j, column] = -x[:, j], x[:, i]
    return modes.reshape(-1, 6)
