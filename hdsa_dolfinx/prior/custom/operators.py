"""The user's matrices, solvers and callables as operators on blocks, and checks of them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import require
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots, inner, unit_columns
from hdsa_dolfinx.linalg.failures import failed_solves, require_converged
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.problems.user_code import UserCode
from hdsa_dolfinx.spaces.assembly import assemble
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout

type Given = PETSc.Mat | PETSc.KSP | ufl.Form | Array | Callable[[Value], Value]

# Operators may hide iterative solves, so identities hold only to about this share.
SLACK = 1e-5


def as_matrix(space: Space, given: Any, name: str) -> SparseMatrix:
    """Return an AIJ copy of a bilinear form or of an assembled ``Mat``. Collective."""
    if isinstance(given, ufl.Form):
        spaces = [argument.ufl_function_space() for argument in given.arguments()]
        own = space.V._cpp_object if isinstance(space, FunctionLayout) else None
        if len(spaces) != 2 or not all(
            isinstance(V, fem.FunctionSpace) and V._cpp_object is own for V in spaces
        ):
            raise ValueError(
                f"{name} must be a bilinear form, with its trial and test functions in the "
                "covariance's own function space"
            )
        return assemble(given)
    if not isinstance(given, PETSc.Mat) or not given.getType().endswith(("aij", "dense")):
        kind = given.getType() if isinstance(given, PETSc.Mat) else type(given).__name__
        raise TypeError(f"{name} must be a bilinear form or an assembled PETSc.Mat, not {kind}")
    _require_layout(space, given, name)
    return SparseMatrix(given.convert("aij", PETSc.Mat()))


def as_operator(space: Space, given: Given, name: str, transpose: bool = False) -> Operator:
    """Return what the user gave as a map of blocks. Collective.

    For a finite vector it is a small matrix, which serves whichever rank holds the entries.
    """
    operator = _wrapped(space, given, name, transpose)
    if not isinstance(space.spatial, FiniteSpace):
        return operator
    units = unit_columns(space.comm, space.size, slice(0, space.global_size))
    matrix = inner(space.comm, units, operator(units))
    return lambda block: matrix[: len(block), : len(block)] @ block


def _wrapped(space: Space, given: Given, name: str, transpose: bool) -> Operator:
    if isinstance(given, ufl.Form):
        return as_matrix(space, given, name).__matmul__
    if isinstance(given, PETSc.Mat):
        _require_layout(space, given, name)
        return partial(_by_column, given, given.multTranspose if transpose else given.mult, name)
    if isinstance(given, PETSc.KSP):
        mat, solve = given.getOperators()[0], given.solveTranspose if transpose else given.solve
        _require_layout(space, mat, name)

        def checked_solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            solve(b, x)
            require_converged(given, name)

        return partial(_by_column, mat, checked_solve, name)
    if isinstance(given, np.ndarray) or scipy.sparse.issparse(given):
        matrix = _dense(space, given, name)
        return (matrix.T if transpose else matrix).__matmul__
    if not callable(given):
        raise TypeError(
            f"{name} must be a PETSc.Mat, a PETSc.KSP, a bilinear form or a callable, not "
            f"{type(given).__name__}"
        )
    if transpose:
        raise ValueError(f"A callable {name} needs {name}_transpose too")
    code = UserCode(space.comm, given)

    def apply(block: Array) -> Array:
        result = np.empty(block.shape)
        for index, column in enumerate(block.T):
            result[:, [index]] = space.pack([code(space.unpack(column))], f"The result of {name}")
        return result

    return apply


def probes(space: Space) -> Array:
    """Return a few columns of noise. Collective."""
    return space.white_noise(make_stream_ids(0, "operator checks", 4))


def require_adjoint(space: Space, first: Operator, second: Operator, message: str) -> None:
    """Raise ``ValueError`` unless one operator is the transpose of the other. Collective."""
    # Noise alone would hide a fault in the few smooth modes that matter.
    noise = probes(space)
    image = first(noise)
    lengths = np.sqrt(column_dots(space.comm, image, image))
    block = np.hstack([noise / np.sqrt(space.global_size), image / np.where(lengths, lengths, 1)])
    forward, back = (inner(space.comm, block, apply(block)) for apply in (first, second))
    if not np.isfinite(forward + back).all():
        raise ValueError(f"{message}, but the result has NaN or infinite values")
    if (miss := np.abs(forward - back.T).max()) > SLACK * np.abs(forward).max():
        share = miss / max(np.abs(forward).max(), np.abs(back).max())
        raise ValueError(f"{message}, but xᵀ A y and yᵀ Aᵀ x differ by {share:.2g} of their size")


def require_equal(comm: MPI.Intracomm, expected: Array, found: Array, message: str) -> None:
    """Raise ``ValueError`` unless two blocks agree. Collective."""
    miss, size = (np.sqrt(column_dots(comm, v, v).sum()) for v in (found - expected, expected))
    if not miss <= 100 * SLACK * size:
        raise ValueError(f"{message}: on random vectors they differ by {miss / size:.2g}")


def _require_layout(space: Space, mat: PETSc.Mat, name: str) -> None:
    require(space.comm, mat.handle and mat.isAssembled(), f"{name} is not assembled")
    rows, columns = mat.getSize()
    require(
        space.comm,
        rows == columns == space.global_size,
        f"{name} is {rows} × {columns}, but the space has {space.global_size} unknowns",
    )
    require(
        space.comm,
        mat.getLocalSize() == (space.size, space.size),
        f"{name} must give each rank the rows and columns of the dofs that it owns",
    )


def _dense(space: Space, given: Any, name: str) -> Array:
    if not isinstance(space, FiniteSpace):
        raise TypeError(f"{name} may be an array only for a finite vector: pass a PETSc.Mat")
    matrix = np.array(given.toarray() if scipy.sparse.issparse(given) else given, dtype=np.float64)
    if matrix.shape != (space.global_size,) * 2:
        raise ValueError(
            f"{name} has the shape {matrix.shape}, but the vector has {space.global_size} entries"
        )
    return matrix[: space.size, : space.size]


def _by_column(
    mat: PETSc.Mat, apply: Callable[[PETSc.Vec, PETSc.Vec], None], name: str, block: Array
) -> Array:
    (x, y), result = mat.createVecs(), np.empty(block.shape)
    try:
        for index, column in enumerate(block.T):
            x.array_w[:] = column
            with failed_solves(f"Applying {name}"):
                apply(x, y)
            result[:, index] = y.array_r
    finally:
        x.destroy()
        y.destroy()
    return result
