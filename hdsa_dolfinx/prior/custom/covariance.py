"""The user's own covariance."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx._core.collective import ConvergenceError, require
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.scaled import ScaledCovariance
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.prior.custom.elliptic import Mask, elliptic_covariance, elliptic_inverse
from hdsa_dolfinx.prior.custom.functions import OperatorFunctions
from hdsa_dolfinx.prior.custom.general import OperatorCovariance, Pieces
from hdsa_dolfinx.prior.custom.operators import (
    Given,
    as_matrix,
    as_operator,
    probes,
    require_adjoint,
    require_equal,
)
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.dirichlet import fixed_rows
from hdsa_dolfinx.spaces.factory import communicator_of, space_of, wrap_function_space
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout

# Inexact products may leave an eigenvalue this far below zero, relative to the largest.
_NEGATIVE = 1e-8
_SINGULAR = 1e-14


class CustomCovariance(ScaledCovariance):
    """A covariance α C of your own, with the interface of ``MaternCovariance``. Collective.

    One piece is enough, and the rest is derived from it. A piece is a ``PETSc.Mat``, a
    ``PETSc.KSP`` (which stands for its solve), a bilinear form, an array for a finite vector, or
    a callable that takes a value of the space and returns one. Symmetry and sign are checked.

    Up to 512 unknowns, the derived pieces come from one dense eigendecomposition. Above that, a
    derived L is a Lanczos iteration, which raises ``ConvergenceError`` after 2,000 products. The
    sign is then checked with 40 steps, which can miss a small negative eigenvalue. Give
    ``precision`` beside ``covariance`` or ``factor`` if you have it, since the calibration's CG
    then needs fewer steps. The data's ``bcs`` and ``constraints`` restrict this covariance too.

    Args:
        V: A function space, or any value of the state or the control.
        elliptic: E in C = E⁻¹ M E⁻¹, as a bilinear form or an assembled ``PETSc.Mat``. It is the
            fastest piece, and goes alone.
        covariance: C, from dual to primal. It may be singular.
        precision: C⁻¹, from primal to dual.
        factor: A square L with L Lᵀ = C. Without it, each sample takes a Lanczos iteration.
        factor_transpose: Lᵀ, if ``factor`` is a callable.
        alpha: The variance scale α.
        bcs: Dirichlet conditions. Samples vanish on their dofs.
        petsc_options: Options for the solves with E. They apply on top of CG with GAMG.
        petsc_options_prefix: The prefix under which options are read from PETSc's database.
    """

    def __init__(
        self,
        V: fem.FunctionSpace | Value,
        *,
        elliptic: Given | None = None,
        covariance: Given | None = None,
        precision: Given | None = None,
        factor: Given | None = None,
        factor_transpose: Given | None = None,
        alpha: float = 1.0,
        bcs: Sequence[fem.DirichletBC] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "hdsa_covariance_",
    ) -> None:
        if isinstance(V, fem.FunctionSpace):
            space = wrap_function_space(V)
        else:
            space = space_of(V, communicator_of(V) or MPI.COMM_SELF, "V")
        alpha = positive_number("alpha", alpha)
        self._options = SolverOptions(petsc_options, petsc_options_prefix)
        self._fixed, given = fixed_rows(space, bcs), (covariance, precision, factor)
        if (elliptic is None) == all(piece is None for piece in (*given, factor_transpose)):
            raise ValueError("Give either elliptic, or any of covariance, precision and factor")
        self._source: SparseMatrix | Pieces
        if elliptic is None:
            self._source = _pieces(space, *given, factor_transpose)
            unit: Covariance = _checked(space, self._source, self._fixed, self._options)
        else:
            if not isinstance(space, FunctionLayout) or isinstance(space, FiniteSpace):
                raise ValueError("elliptic is for a field. Give covariance or precision instead.")
            self._source = as_matrix(space, elliptic, "elliptic")
            _check_elliptic(space, self._source, self._fixed, self._options)
            unit = elliptic_covariance(space, self._source, self._fixed, self._options)
        super().__init__(unit, alpha)

    def _within(self, space: Space, fixed: Mask) -> Covariance:
        """Return it for a study, which may have more Dirichlet dofs or another M. Collective."""
        if not isinstance(space.spatial, FiniteSpace):
            if not space.comm.allreduce(bool(np.any(fixed & ~self._fixed))):
                return self
            space, fixed = self.space, fixed | self._fixed
        if isinstance(self._source, Pieces):
            unit: Covariance = OperatorCovariance(space, self._source, fixed, self._options)
        else:
            assert isinstance(space, FunctionLayout)
            unit = elliptic_covariance(space, self._source, fixed, self._options)
        return ScaledCovariance(unit, self.alpha)


def given_for(given: object, space: Space, fixed: Mask, name: str) -> Covariance:
    """Return the user's covariance on a space of a study, or say why it is none. Collective."""
    if not isinstance(given, Covariance):
        raise TypeError(
            f"{name} must be a CustomCovariance or a MaternCovariance, not {type(given).__name__}. "
            "Wrap a matrix, a form or a callable in CustomCovariance."
        )
    rows = np.arange(given.space.size, dtype=np.float64)
    read = space.pack([given.space.unpack(rows)], name)[:, 0]
    message = f"{name} is on a space that numbers its dofs differently: use that of the data"
    require(space.comm, not space.size or np.array_equal(read, rows), message)
    if isinstance(given, CustomCovariance):
        return given._within(space, fixed)
    if space.comm.allreduce(bool(fixed.any())):
        moving = np.any(given.apply(probes(space))[fixed])
        require(space.comm, not moving, f"{name} must be built with the data's bcs")
    return given


def _pieces(
    space: Space,
    covariance: Given | None,
    precision: Given | None,
    factor: Given | None,
    transposed: Given | None,
) -> Pieces:
    apply = None if covariance is None else as_operator(space, covariance, "covariance")
    inverse = None if precision is None else as_operator(space, precision, "precision")
    if factor is None:
        if transposed is not None:
            raise ValueError("factor_transpose needs factor too")
        return Pieces(apply, inverse)
    root = as_operator(space, factor, "factor")
    if transposed is None:
        back = as_operator(space, factor, "factor", transpose=True)
    else:
        back = as_operator(space, transposed, "factor_transpose")
    return Pieces(apply or (lambda dual: root(back(dual))), inverse, root, back)


def _checked(space: Space, pieces: Pieces, fixed: Mask, options: SolverOptions) -> Covariance:
    noise = probes(space)
    if pieces.factor and pieces.factor_transpose and pieces.covariance:
        message = "factor_transpose must be the transpose of factor"
        require_adjoint(space, pieces.factor, pieces.factor_transpose, message)
        product = pieces.factor(pieces.factor_transpose(noise))
        require_equal(space.comm, pieces.covariance(noise), product, "L Lᵀ is not covariance")
    for name, apply in (("covariance", pieces.covariance), ("precision", pieces.precision)):
        if apply is not None:
            require_adjoint(space, apply, apply, f"{name} must be symmetric")
    unit = OperatorCovariance(space, pieces, fixed, options)
    if pieces.covariance is None:
        _require_positive("precision", unit.spectrum, _SINGULAR)
        return unit
    _require_positive("covariance", unit.spectrum, -_NEGATIVE)
    if pieces.precision is not None:
        smooth = pieces.covariance(noise)
        back = pieces.covariance(pieces.precision(smooth))
        require_equal(space.comm, smooth, back, "precision is not the inverse of covariance")
    return unit


def _require_positive(name: str, spectrum: OperatorFunctions, least_share: float) -> None:
    least, largest = spectrum.extremes
    if not largest > 0 or least <= least_share * largest:
        raise ValueError(
            f"{name} must be positive {'semi-' if least_share < 0 else ''}definite, but relative "
            f"to the mass matrix its eigenvalues reach from {least:.3g} to {largest:.3g}"
        )


def _check_elliptic(
    space: FunctionLayout, matrix: SparseMatrix, fixed: Mask, options: SolverOptions
) -> None:
    """A wrong sign of the mass term shows in a few smooth modes, so E⁻¹ is checked as well."""
    require_adjoint(space, matrix.__matmul__, matrix.__matmul__, "elliptic must be symmetric")
    forward = OperatorCovariance(space, Pieces(None, matrix.__matmul__), fixed, options).spectrum
    _require_positive("elliptic", forward, _SINGULAR)
    if forward.dense:
        return
    message = "elliptic must be positive definite, but it is singular or has a negative eigenvalue"
    try:
        inverse = Pieces(elliptic_inverse(space, matrix, fixed, options))
        least, largest = OperatorCovariance(space, inverse, fixed, options).spectrum.extremes
    except ConvergenceError as error:
        raise ValueError(f"{message}. {error}") from error
    if least < -_NEGATIVE * largest or _SINGULAR * largest * forward.extremes[1] >= 1:
        raise ValueError(message)
