"""The paper's prior for an ensemble, against stored results, dense algebra and plain problems."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from support.dense import assert_close, dense_operator, gather, whole
from support.ensembles import Rod, data_of, discrepancies, gap_left, paper_update, plus
from support.meshes import field, unit_mesh, values_at

HYPER = hdsa.Hyperparameters(alpha_u=1, beta_u=0.05, alpha_z=0.25, beta_z=0.01, alpha_d=1e-5)


def laplacian_covariance(xi, size):
    """HdsaLib's C_e, for discrepancies that are ξ times one field of this mean squared norm."""
    n, eta = size * xi**2 + 1e-16, size * np.subtract.outer(xi, xi) ** 2 + 1e-16
    links = np.sqrt(np.outer(n, n)) / eta * (1 - np.eye(len(xi)))
    i = np.argmin(n + eta.sum(axis=1))
    j = np.argmin(eta[i] + np.where(np.arange(len(xi)) == i, np.inf, 0))

    def covariance(c):
        C = np.linalg.inv(np.eye(len(xi)) + 2 * c * (np.diag(links.sum(axis=1)) - links))
        return C / np.diag(C).max()

    def excess(c):
        C = covariance(c)
        return 0.9 - C[i, j] ** 2 / (C[i, i] * C[j, j])

    return covariance(scipy.optimize.brentq(excess, 0, 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.serial
def test_the_stored_results_of_hdsalib(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 50), ("P", 1))
    u, z, target = (
        fem.Function(V),
        field(V, lambda x: 1 + x[0]),
        field(V, lambda x: (1 + x[0]) ** 3),
    )
    at_nodes = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    xi, v, objective = np.linspace(0, 1, 30), ufl.TestFunction(V), (u - target) ** 2 / 2 * ufl.dx
    members = [
        hdsa.SteadyProblem(
            (u - fem.Constant(V.mesh, x) * (z**3 + 1)) * v * at_nodes, objective, u, z
        )
        for x in xi
    ]
    optimum = field(V, lambda x: np.cbrt((1 + x[0]) ** 3 * xi.sum() / (xi @ xi) - 1))
    controls = [optimum, field(V, lambda x: x[0] + x[0] ** 2)]
    cubes, zero = [control.copy() for control in controls], fem.Function(V)
    for cube in cubes:
        cube.x.array[:] **= 3
    runs = [[plus(zero, cube, 0.2 * x) for x in xi] for cube in cubes]
    posterior = hdsa.DiscrepancyPrior(
        hdsa.DiscrepancyData(controls, runs, center=False), HYPER
    ).calibrate()
    size = np.mean(members[0].state_space.norms(members[0].state_space.pack(cubes, "z³")) ** 2)
    points, mean = [0, 0.2, 0.5, 0.8, 1], [0.7209902, 1.0800694, 1.4785910, 1.8348640, 2.0638941]
    stored = [0.7210456, 1.0800760, 1.4785910, 1.8348641, 2.0638944]
    for correlation, std in (
        (laplacian_covariance(xi, 0.04 * size), [775151, 286188, 65180, 45619, 40724]),
        (np.eye(30), [1245920, 459989, 104718, 73277, 65378]),
    ):
        problem = hdsa.EnsembleProblem(members, correlation=correlation)
        update = hdsa.update_optimum(problem, posterior, rank=8)
        assert values_at(update.mean, points) == pytest.approx(mean, abs=3e-7)
        assert values_at(update.mean, points) == pytest.approx(stored, abs=6e-5)
        assert 1e7 * values_at(update.std(), points) == pytest.approx(std, abs=2)


@pytest.mark.rank_independent(but=["linear"])
@pytest.mark.parametrize("method", ["linear", "continuation"])
def test_one_member_is_the_plain_problem(comm, method):
    rod = Rod(comm)
    low, high = rod.pair([1.0])
    controls = rod.controls(low.optimize())
    updates = [
        paper_update(cheap, data_of(cheap, accurate, controls), method=method)
        for cheap, accurate in ((low, high), (low.problems[0], high.problems[0]))
    ]
    space = low.control_space
    assert_close(*(whole(space, update.mean) for update in updates), 1e-7)
    assert_close(*(whole(space, update.std()) for update in updates), 1e-7)
    assert_close(*(gather(space, update.sample(3).array) for update in updates), 1e-7)


@pytest.mark.rank_independent
def test_a_member_of_weight_two_is_that_member_twice(comm):
    rod = Rod(comm)
    pairs = rod.pair([-2.0, 3.0], [1, 2]), rod.pair([-2.0, 3.0, 3.0])
    controls, space = rod.controls(pairs[0][0].optimize()), pairs[0][0].control_space
    updates = [paper_update(low, data_of(low, high, controls)) for low, high in pairs]
    first, second = (update.posterior.hyperparameters.to_dict() for update in updates)
    assert first == pytest.approx(second, rel=1e-6)
    assert_close(*(whole(space, update.mean) for update in updates), 1e-6)
    assert_close(*(whole(space, update.std()) for update in updates), 1e-6)


def test_the_covariance_and_its_posterior_are_kronecker_products(comm):
    rod = Rod(comm, 6)
    between = np.array([[1.0, 0.6, -0.2], [0.6, 2.0, 0.1], [-0.2, 0.1, 0.5]])
    low, high = rod.pair([-2.0, 1.0, 3.0], [1, 2, 4], correlation=between)
    controls, laws = rod.controls(low.optimize()), [rod.v * ufl.dx]
    with pytest.warns(UserWarning, match="break constraints"):
        datas = [
            data_of(a, b, controls, problem=a, constraints=laws)
            for a, b in ((low, high), (low.problems[0], high.problems[0]))
        ]
    priors = [hdsa.DiscrepancyPrior(data, HYPER.replace(alpha_d=0.01)) for data in datas]
    spaces = [prior.space for prior in priors]
    for operators in (
        [prior.state_covariance.apply for prior in priors],
        [lambda dual, p=p: p.calibrate().apply_deviation_covariance(1, dual) for p in priors],
    ):
        of_all, of_one = map(dense_operator, spaces, operators)
        assert_close(of_all, np.kron(of_one, between), 1e-7)
    covariance, space, shift = priors[0].state_covariance, spaces[0], np.array([[0.3]])
    factors = [
        dense_operator(space, lambda w, a=a: covariance.shifted_factor(shift, a * w, (1 - a) * w))
        for a in (0, 1)
    ]
    solve = dense_operator(space, lambda dual: covariance.shifted_solve(shift, dual))
    assert_close(sum(factor @ factor.T for factor in factors), 0.3 * solve, 1e-7)
    mass, dense = dense_operator(space, space.mass), dense_operator(space, covariance.apply)
    assert covariance.trace() == pytest.approx(np.trace(mass @ dense))
    variances = np.sort(np.linalg.eigvals(mass @ dense).real)[::-1]
    values = covariance.modes(0.01).values
    assert values**2 == pytest.approx(variances[: len(values)], rel=1e-6)


def test_the_estimated_covariance_has_no_units_and_survives_an_exact_member(comm):
    rod = Rod(comm)
    low, high = rod.pair([-2.0, 1.0, 3.0])
    controls, zero = rod.controls(low.optimize()), [fem.Function(rod.V)] * 3

    def estimate(runs):
        data = hdsa.DiscrepancyData(controls, runs, problem=low)
        return data, data.state_space.covariance.matrix

    def correlation(matrix):
        return matrix[0, 2] / np.sqrt(matrix[0, 0] * matrix[2, 2])

    runs = discrepancies(low, high, controls)
    usual = estimate(runs)[1]
    assert_close(estimate([plus(zero, run, 1e-12) for run in runs])[1], usual)
    data, matrix = estimate([[run[0], zero[0], run[2]] for run in runs])
    assert not matrix[1].any()
    assert correlation(matrix) == pytest.approx(correlation(usual))
    posterior = paper_update(low, data).posterior
    sizes = [np.abs(whole(low.state_space.member, d)).max() for d in posterior.sample(1)[0]]
    assert sizes[1] < 1e-6 * min(sizes[0], sizes[2])


@pytest.mark.serial
def test_members_with_several_components_and_dirichlet_dofs(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 8), ("P", 1, (2,)))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(np.zeros(2), left, V)]
    miss = u - ufl.as_vector([1.0, -2.0])
    objective = (miss**2 + 1e-2 * z**2) * ufl.dx

    def ensemble(factor):
        stiffnesses = [fem.Constant(V.mesh, factor * k) for k in (1.0, 1.5, 2.0)]
        forms = [(k * ufl.inner(u.dx(0), v.dx(0)) - ufl.dot(z, v)) * ufl.dx for k in stiffnesses]
        return hdsa.EnsembleProblem([hdsa.SteadyProblem(F, objective, u, z, bcs) for F in forms])

    low, high = ensemble(1.0), ensemble(1.2)
    controls, space = [low.optimize()], low.control_space
    for options in ({}, {"bcs": bcs}):
        plain, told = (
            paper_update(low, data_of(low, high, controls, **options, **more))
            for more in ({}, {"problem": low})
        )
        assert len(plain.posterior.hyperparameters.alpha_u) == 2
        assert_close(whole(space, plain.std()), whole(space, told.std()))
        assert high.objective(plain.mean) < high.objective(controls[0])


def test_a_users_covariance_takes_the_place_of_each_members(comm):
    rod = Rod(comm)
    low, high = rod.pair([-2.0, 3.0], [1, 2])
    data = data_of(low, high, rod.controls(low.optimize()), problem=low)
    w, v, space = ufl.TrialFunction(rod.V), rod.v, low.control_space
    own = hdsa.CustomCovariance(rod.V, elliptic=(0.05 * w.dx(0) * v.dx(0) + w * v) * ufl.dx)
    matern, custom = (
        hdsa.update_optimum(low, hdsa.DiscrepancyPrior(data, hyper, **given).calibrate())
        for hyper, given in ((HYPER, {}), (HYPER.replace(beta_u=1.0), {"state_covariance": own}))
    )
    assert_close(whole(space, custom.mean), whole(space, matern.mean), 1e-7)
    assert_close(whole(space, custom.std()), whole(space, matern.std()), 1e-6)
    corrected = hdsa.correct_optimum(low, data, None, state_covariance=own)
    assert gap_left(high, data.controls[0], corrected.mean) < 0.2
