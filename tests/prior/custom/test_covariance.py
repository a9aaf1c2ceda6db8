"""Covariances of the user's own, against dense matrices and against the Matérn prior."""

from types import SimpleNamespace

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.shell import shell_matrix
from hdsa_dolfinx.prior.custom import functions
from support.dense import assert_close, dense_form, dense_operator, gather, scatter, whole
from support.meshes import field, unit_mesh
from support.models import rod

HYPER = hdsa.Hyperparameters(alpha_u=1.0, beta_u=0.02, alpha_z=1.0, beta_z=0.02, alpha_d=1e-4)


def elliptic(V, beta=0.02, reaction=1.0, drift=0.0):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    b, c, d = (fem.Constant(V.mesh, number) for number in (beta, reaction, drift))
    return (b * ufl.inner(u.dx(0), v.dx(0)) + ufl.inner(c * u + d * u.dx(0), v)) * ufl.dx


def assembled(form):
    mat = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    mat.assemble()
    return mat


@pytest.fixture
def case(comm):
    model = rod(unit_mesh(comm, "interval", 24), nonlinear=False)
    V, space = model.V, model.problem.state_space
    E, M = dense_form(elliptic(V)), dense_form(elliptic(V, 0.0))
    C = np.linalg.solve(E, M) @ np.linalg.inv(E)
    controls = [model.problem.optimize(), field(V, lambda x: 9 + x[0])]
    runs = controls, [field(V, lambda x, k=k: 0.1 * np.sin(k * x[0])) for k in (2, 3)]

    def function(matrix):
        return lambda value: space.unpack(scatter(space, matrix @ whole(space, value)))

    def shell(matrix):
        return shell_matrix(comm, space.size, lambda x: scatter(space, matrix @ gather(space, x)))

    L = np.linalg.cholesky(C)
    pieces = {
        "form": {"elliptic": elliptic(V)},
        "assembled": {"elliptic": assembled(elliptic(V))},
        "matrix": {"covariance": shell(C)},
        "callable": {"covariance": function(C)},
        "precision": {"precision": shell(np.linalg.inv(C))},
        "both": {"covariance": shell(C), "precision": shell(np.linalg.inv(C))},
        "factor": {"factor": function(L), "factor_transpose": function(L.T)},
    }
    return SimpleNamespace(**locals(), problem=model.problem)


def check_against(covariance, C, M, shift=1e-3):
    space, shifts = covariance.space, np.array([[shift]])
    assert_close(dense_operator(space, covariance.apply), C, 1e-7)
    L = dense_operator(space, covariance.factor)
    assert_close(L @ L.T, C, 1e-7)
    assert_close(dense_operator(space, covariance.factor_transpose), L.T, 1e-7)
    inverse = C @ np.linalg.inv(M @ C + shift * np.eye(len(C)))
    assert_close(
        dense_operator(space, lambda x: covariance.shifted_solve(shifts, x)), inverse, 1e-7
    )
    first = dense_operator(space, lambda x: covariance.shifted_factor(shifts, x, 0 * x))
    second = dense_operator(space, lambda x: covariance.shifted_factor(shifts, 0 * x, x))
    assert_close(first @ first.T + second @ second.T, shift * inverse, 1e-6)
    assert covariance.trace() == pytest.approx(np.trace(M @ C), rel=1e-7)


@pytest.mark.parametrize("kind", ["form", "assembled", "matrix", "callable", "precision", "factor"])
def test_one_piece_gives_the_matern_update(case, kind):
    own = hdsa.CustomCovariance(case.V, **case.pieces[kind], alpha=3.0)
    check_against(own, 3 * case.C, case.M)
    matern = hdsa.MaternCovariance(case.V, 3.0, 0.02)
    assert own.modes(0.2).values == pytest.approx(matern.modes(0.2).values)
    data = hdsa.DiscrepancyData(*case.runs)
    priors = (
        hdsa.DiscrepancyPrior(data, HYPER, state_covariance=own, control_covariance=own),
        hdsa.DiscrepancyPrior(data, HYPER.replace(alpha_u=3.0, alpha_z=3.0)),
    )
    ours, theirs = (hdsa.update_optimum(case.problem, prior.calibrate()) for prior in priors)
    assert_close(gather(case.space, ours.center), gather(case.space, theirs.center), 1e-7)
    assert_close(whole(case.space, ours.std()), whole(case.space, theirs.std()), 1e-6)


@pytest.mark.parametrize("kind", ["matrix", "precision", "both"])
def test_large_spaces_take_lanczos_and_cg(case, kind, monkeypatch):
    monkeypatch.setattr(functions, "DENSE_UP_TO", 0)
    check_against(hdsa.CustomCovariance(case.V, **case.pieces[kind]), case.C, case.M)


@pytest.mark.parametrize("kind", ["form", "matrix", "precision"])
def test_the_datas_dirichlet_dofs_are_removed(case, kind):
    data = hdsa.DiscrepancyData(*case.runs, bcs=[case.model.bc])
    own = hdsa.CustomCovariance(case.V, **case.pieces[kind])
    prior = hdsa.DiscrepancyPrior(data, HYPER, state_covariance=own)
    free, expected = np.ix_(*[~gather(case.space, data.fixed)] * 2), np.zeros(case.C.shape)
    inverse = np.linalg.inv(case.E[free])
    expected[free] = {
        "form": inverse @ case.M[free] @ inverse,
        "matrix": case.C[free],
        "precision": np.linalg.inv(np.linalg.inv(case.C)[free]),
    }[kind]
    check_against(prior.state_covariance, expected, case.M)


def test_a_solver_and_a_singular_covariance(case, comm):
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(assembled(elliptic(case.V)))
    ksp.setTolerances(rtol=1e-13)
    check_against(hdsa.CustomCovariance(case.V, covariance=ksp), np.linalg.inv(case.E), case.M)
    low_rank = case.L[:, :3] @ case.L[:, :3].T
    own = hdsa.CustomCovariance(case.V, covariance=case.shell(low_rank))
    check_against(own, low_rank, case.M)
    with pytest.raises(ValueError, match="give CustomCovariance its precision"):
        own.apply_precision(case.space.pack(case.controls, "z"))


def test_a_form_that_couples_components(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 6), ("P", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = elliptic(V) + 0.5 * (u[0] * v[1] + u[1] * v[0]) * ufl.dx
    E, M = dense_form(form), dense_form(ufl.inner(u, v) * ufl.dx)
    C, own = np.linalg.solve(E, M) @ np.linalg.inv(E), hdsa.CustomCovariance(V, elliptic=form)
    d = field(V, lambda x: np.array([x[0], 1 - x[0] ** 2]))
    data = hdsa.DiscrepancyData([np.ones(2)], [d], center=False)
    hyper, K = HYPER.replace(alpha_d=(0.1, 0.01), beta_z=0.0), np.array([[2.0, 1.0], [1.0, 3.0]])
    of_control = hdsa.CustomCovariance(np.zeros(2), covariance=K)
    prior = hdsa.DiscrepancyPrior(data, hyper, state_covariance=own, control_covariance=of_control)
    noise = np.tile([0.1, 0.01], 7)[:, None] * np.linalg.inv(M)
    expected = C @ np.linalg.solve(C + noise, whole(own.space, d))
    assert_close(whole(own.space, prior.calibrate().mean()), expected)
    assert_close(dense_operator(data.control_space, prior.control_covariance.apply), K)


def test_a_covariance_in_space_keeps_the_one_in_time(case):
    series = hdsa.TimeSeries([0.0, 0.5, 1.0], [*case.runs[1], case.runs[1][0]])
    data, hyper = hdsa.DiscrepancyData(case.controls[:1], [series]), HYPER.replace(beta_t=0.1)
    own = hdsa.CustomCovariance(case.V, **case.pieces["matrix"])
    ours, theirs = (
        whole(
            data.state_space, hdsa.DiscrepancyPrior(data, h, state_covariance=c).calibrate().mean()
        )
        for h, c in ((hyper.replace(beta_u=1.0), [own]), (hyper, None))
    )
    assert_close(ours, theirs)


def test_correct_optimum_takes_the_shape_and_sets_the_size(case):
    data = hdsa.DiscrepancyData(case.controls[:1], case.runs[1][:1])
    own = hdsa.CustomCovariance(case.V, **case.pieces["matrix"], alpha=7.0)
    update = hdsa.correct_optimum(case.problem, data, None, state_covariance=own)
    size = data.discrepancies.norms()[0] ** 2
    found = dense_operator(case.space, update.posterior.state_covariance.apply)
    assert_close(found, size * case.C / np.trace(case.M @ case.C))


@pytest.mark.parametrize("dense_up_to", [0, 512])
def test_bad_pieces_are_named(case, dense_up_to, monkeypatch):
    monkeypatch.setattr(functions, "DENSE_UP_TO", dense_up_to)
    V, C, shell, function = case.V, case.C, case.shell, case.function
    other = fem.functionspace(unit_mesh(V.mesh.comm, "interval", 5), ("P", 1))
    for message, pieces in {
        "Give either": {},
        "elliptic must be symmetric": {"elliptic": elliptic(V, drift=0.1)},
        "elliptic must be positive": {"elliptic": elliptic(V, reaction=-0.01)},
        "must be positive definite": {"elliptic": elliptic(V, reaction=0.0)},
        "own function space": {"elliptic": elliptic(other)},
        "6 × 6, but the space has 25": {"covariance": assembled(elliptic(other))},
        "covariance must be symmetric": {"covariance": function(np.tril(C))},
        "covariance must be positive semi": {"covariance": shell(C - 0.5 * np.diag(np.diag(C)))},
        "precision must be positive": {"precision": shell(-C)},
        "not the inverse": {"covariance": shell(C), "precision": shell(C)},
        "needs factor_transpose": {"factor": function(case.L)},
        "transpose of factor": {"factor": function(case.L), "factor_transpose": function(case.L)},
        "result of covariance must be a dolfinx": {"covariance": lambda value: None},
    }.items():
        with pytest.raises(ValueError, match=message):
            hdsa.CustomCovariance(V, **pieces)
    data = hdsa.DiscrepancyData(*case.runs)
    with pytest.raises(TypeError, match="Wrap a matrix"):
        hdsa.DiscrepancyPrior(data, HYPER, state_covariance=shell(C))
    with pytest.raises(ValueError, match=r"control_covariance.*another mesh"):
        hdsa.DiscrepancyPrior(data, HYPER, control_covariance=hdsa.MaternCovariance(other, 1, 1))
    own = hdsa.MaternCovariance(V, 1.0, 0.1)
    with pytest.raises(ValueError, match="your own state_covariance"):
        hdsa.DiscrepancyPrior(data, HYPER, state_covariance=own).survey()
