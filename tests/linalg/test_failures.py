"""Every way in which a solve can fail is a ConvergenceError."""

import numpy as np
import pytest
from petsc4py import PETSc

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.failures import failed_solves
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.krylov import IndefiniteOperatorError, krylov_solve
from hdsa_dolfinx.linalg.solvers.ksp import KspSolver
from hdsa_dolfinx.problems.user_code import UserCode
from support.quadratic import DenseStudy

STRICT = {"ksp_error_if_not_converged": True}
DIRECT = [
    {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
    for kind in ("lu", "cholesky")
    for package in ("petsc", "mumps")
]


def singular():
    mat = PETSc.Mat().createAIJ((3, 3), comm=PETSc.COMM_SELF)
    mat[:, :] = np.ones((3, 3))
    mat.assemble()
    return mat


@pytest.mark.serial
@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("strict", [{}, STRICT])
@pytest.mark.parametrize("options", [*DIRECT, {"ksp_type": "cg", "pc_type": "none"}])
def test_a_singular_matrix(options, strict, columns):
    with pytest.raises(hdsa.ConvergenceError, match="my matrix"):
        solver = KspSolver(singular(), {}, SolverOptions(options | strict), "my matrix")
        solver.solve(np.eye(3)[:, :columns])


@pytest.mark.parametrize("options", DIRECT)
def test_a_failed_solve_in_a_callback(comm, options):
    def model():
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOperators(singular())
        with SolverOptions(options | STRICT, "").applied({}):
            ksp.setFromOptions()
        ksp.setUp()

    with pytest.raises(hdsa.ConvergenceError, match="in a callback"):
        UserCode(comm, model)()


@pytest.mark.serial
def test_a_misspelt_option_is_no_failure_to_converge():
    with pytest.raises(PETSc.Error, match="nonsense"), failed_solves("It"):
        KspSolver(singular(), {"pc_type": "nonsense"}, SolverOptions(), "A")


@pytest.mark.parametrize("options", [{}, STRICT])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("diagonal", [[-1.0, -2.0, -3.0], [1.0, 2.0, -3.0], [np.nan, 1.0, 1.0]])
def test_cg_needs_positive_curvature(comm, diagonal, sign, options):
    diagonal = np.array(diagonal)[:, None]
    with pytest.raises(IndefiniteOperatorError if diagonal[0] < 0 else hdsa.ConvergenceError):
        krylov_solve(
            comm,
            lambda x: diagonal * x,
            lambda r: sign * r,
            np.ones((3, 1)),
            method="cg",
            what="A",
            options=SolverOptions(options),
        )


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"petsc_options": {"KSP_type": "gmres"}}])
def test_a_maximum_is_not_updated_as_a_minimum(comm, options):
    study = DenseStudy(comm, "scalar", "scalar")
    problem, linearize = study.problem, study.problem.linearize

    def upside_down(control, offset=None):
        point = linearize(control, offset)
        hessian = point.hessian
        point.hessian = lambda directions: -hessian(directions)
        return point

    problem.linearize = upside_down
    with pytest.raises(ValueError, match="not positive definite"):
        hdsa.update_optimum(problem, study.prior.calibrate(), **options)
