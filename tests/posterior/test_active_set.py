"""Constraints, barely active bounds, null spaces and idle dofs, from the runs to the next ones."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from ufl import dx

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.blocks import column_maxima, inner
from support.dense import gather
from support.flows import cavity
from support.meshes import field, unit_mesh
from support.taylor import assert_blocks_close

pytestmark = pytest.mark.filterwarnings("ignore:.*correlation never falls")
SERIAL = pytest.mark.serial


def runs_of(problem, truth, controls, **options):
    states, z = problem.state_space, problem.control_space.pack(controls, "controls")
    differences = map(states.unpack, (truth.forward(z) - problem.forward(z)).T)
    return hdsa.DiscrepancyData(controls, list(differences), **options)


@pytest.fixture
def m(comm):
    """A linear rod with three knobs, so that the optimum for any δ is a small dense problem."""
    V = fem.functionspace(unit_mesh(comm, "interval", 9), ("Lagrange", 1))
    u, v, z = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, np.ones(3))
    shapes = [field(V, lambda x, k=k: np.cos(np.pi * k * x[0])) for k in range(3)]
    target = field(V, lambda x: 2 - x[0] + np.cos(2 * np.pi * x[0]))
    source = ufl.dot(z, ufl.as_vector(shapes))
    total, mean = (z[0] + z[1] + z[2]) * dx(V.mesh), u * dx

    def model(*constraints, speed=0.0):
        drift = fem.Constant(V.mesh, speed) * (u.dx(0) + u)
        residual = (0.02 * u.dx(0) * v.dx(0) + (drift + u - source) * v) * dx
        objective = ((u - target) ** 2 + 0.05 * ufl.dot(z, z)) * dx
        return hdsa.SteadyProblem(residual, objective, u, z, constraints=constraints)

    return SimpleNamespace(**locals())


def dense_optima(m, problem, posterior, count, limits, bounds):
    """Optimise again for the mean of δ, and for each of some samples of it."""
    U = problem.state_space
    corners = list(np.vstack([np.zeros(3), np.eye(3)]))
    mass = gather(U, U.mass(np.eye(U.global_size)[m.comm.exscan(U.size) or 0 :][: U.size]))
    low = gather(U, problem.forward(problem.control_space.pack(corners, "z")))
    means = gather(U, U.pack([posterior.mean(z) for z in corners], "mean"))
    drawn = np.stack([gather(U, at.array) for at in posterior.sample(count, at=corners)], axis=2)
    target, optima = gather(U, U.pack([m.target], "target"))[:, 0], []
    for delta in [means, *drawn.transpose(1, 0, 2)]:
        start, slopes = (low + delta)[:, 0], (low + delta)[:, 1:] - (low + delta)[:, :1]
        hessian = slopes.T @ mass @ slopes + 0.05 * np.eye(3)
        gradient, weights = slopes.T @ mass @ (start - target), mass.sum(axis=0)
        rows = np.array([np.ones(3), weights @ slopes])
        rest = scipy.optimize.LinearConstraint(rows, ub=np.subtract(limits, [0, weights @ start]))
        found = scipy.optimize.minimize(
            lambda z, H=hessian, g=gradient: (z @ H @ z / 2 + g @ z, H @ z + g),
            np.ones(3),
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=rest,
            tol=1e-15,
        )
        optima.append(found.x)
    return optima[0], np.array(optima[1:])


def calibrated(m, problem, bounds=None):
    data = runs_of(problem, m.model(speed=0.003), [problem.optimize(bounds=bounds)])
    # A slope of the size of δ itself keeps the optimum linear in δ, as the band assumes.
    hyper = hdsa.estimate_hyperparameters(data, problem, alpha_z=1.0, alpha_d=1e-5, beta_u=0.02)
    return hdsa.DiscrepancyPrior(data, hyper).calibrate()


@pytest.mark.parametrize("rank", [None, pytest.param(3, marks=SERIAL)])
def test_a_budget_and_a_limit_on_the_state_against_dense_optima(m, rank, recwarn):
    limits = (2.0, 1.0)
    problem = m.model(hdsa.Constraint(m.total, upper=2.0), hdsa.Constraint(m.mean, upper=1.0))
    posterior = calibrated(m, problem)
    mean, optima = dense_optima(m, problem, posterior, 300, limits, None)
    step = np.abs(mean - posterior.data.controls[0]).max()
    for method, error in (("linear", 0.02), ("continuation", 1e-4)):
        update = hdsa.update_optimum(problem, posterior, rank, method=method)
        assert np.abs(update.mean - mean).max() < error * step
        assert update.std() == pytest.approx(optima.std(axis=0), rel=0.15)
        samples = np.array(list(update.sample(300)))
        assert samples.std(axis=0) == pytest.approx(update.std(), rel=0.15)
        assert samples.sum(axis=1) == pytest.approx(2.0, rel=1e-8)
    assert not [w for w in recwarn if "stationary" in str(w.message)]


@pytest.mark.parametrize("rank", [None, pytest.param(2, marks=SERIAL)])
def test_a_barely_active_bound_keeps_its_uncertainty(m, rank):
    problem = m.model()
    posterior = calibrated(m, problem)
    free = hdsa.update_optimum(problem, posterior, method="continuation")
    for distance in (0.3, 30.0):
        upper = np.array([np.inf, free.mean[1] - distance * free.std()[1], np.inf])
        update = hdsa.update_optimum(
            problem, posterior, rank, method="continuation", bounds=(None, upper)
        )
        assert update.mean[1] == upper[1]
        bounds = scipy.optimize.Bounds(ub=upper)
        optima = dense_optima(m, problem, posterior, 500, (1e3, 1e3), bounds)[1]
        assert update.std(500) == pytest.approx(optima.std(axis=0), rel=0.2, abs=1e-10)
        assert max(sample[1] for sample in update.sample(20)) <= upper[1]


@SERIAL
@pytest.mark.parametrize("options", [{"terms": None}, {"hyperparameters": {}}])
def test_the_loop_meets_a_limit_on_the_true_state_and_a_nonlinear_budget(m, options):
    limits = hdsa.Constraint(m.mean, lower=1.55), hdsa.Constraint(ufl.dot(m.z, m.z) * dx, upper=3.2)
    problem, truth = m.model(*limits), m.model(*limits, speed=0.03)
    loop = hdsa.HighFidelityLoop(problem, **options)
    with pytest.warns(UserWarning, match="No run meets"):
        first = loop.run(truth.solve, 1)
    for control in (*loop.ask(3), *first.update.sample(20)):
        assert control @ control <= 3.2 * (1 + 1e-9)
    result = loop.run(truth.solve, 8)
    assert result.control == pytest.approx(truth.optimize(), abs=2e-3)


@SERIAL
def test_named_terms_under_constraints_find_the_true_optimum(m):
    limits = hdsa.Constraint(m.total, upper=2.0), hdsa.Constraint(m.mean, upper=1.0)
    problem, truth = m.model(*limits), m.model(*limits, speed=0.05)
    data = runs_of(problem, truth, [problem.optimize()])
    update = hdsa.correct_optimum(problem, data, [(m.u.dx(0) + m.u) * m.v * dx])
    assert update.mean == pytest.approx(truth.optimize(), abs=1e-4)


@SERIAL
def test_an_optimum_from_another_optimiser_is_taken_with_its_active_set(m, recwarn):
    problem, bounds = m.model(hdsa.Constraint(m.total, upper=2.0)), (None, np.array([9, 9, 0.5]))
    exact = problem.optimize(bounds=bounds)
    assert exact[2] == 0.5
    means = []
    for optimum in (exact, exact - 1e-7):
        data = runs_of(problem, m.model(speed=0.05), [optimum])
        prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data, problem))
        means.append(hdsa.update_optimum(problem, prior.calibrate(), bounds=bounds).mean)
    assert means[1] == pytest.approx(means[0], abs=1e-6) and means[1].sum() == pytest.approx(2.0)
    assert not [w for w in recwarn if "stationary" in str(w.message)]


def test_a_control_on_part_of_its_space_is_one_on_a_sub_mesh(comm):
    V = fem.functionspace(domain := unit_mesh(comm, "triangle", 4), ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] < 1e-9)
    floor, entity_map, _, _ = mesh.create_submesh(domain, 1, facets)
    ds = ufl.Measure("ds", domain, 1, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
    states = []
    for W in (fem.functionspace(floor, ("Lagrange", 1)), V):
        z = fem.Function(W)
        problem, truth = (
            hdsa.SteadyProblem(
                (ufl.inner(ufl.grad(u), ufl.grad(v)) + (u + speed * u.dx(0)) * v) * dx - z * v * ds,
                (u - 1) ** 2 * dx + 0.1 * z**2 * ds,
                u,
                z,
                entity_maps=[entity_map],
            )
            for speed in (fem.Constant(domain, 0.0), fem.Constant(domain, 1.0))
        )
        data = runs_of(problem, truth, [problem.optimize()])
        update = hdsa.correct_optimum(problem, data, terms=None)
        states.append(problem.forward(update.center))
    assert_blocks_close(problem.state_space, *states, 1e-7)

    posterior = hdsa.DiscrepancyPrior(
        data, hdsa.estimate_hyperparameters(data, problem)
    ).calibrate()
    linear = hdsa.update_optimum(problem, posterior, 20)
    values = [update.mean, update.std(), linear.mean, linear.std(), *linear.sample(2)]
    block = problem.control_space.pack([*values, *hdsa.suggest_runs(problem, posterior, 2)], "z")
    inside = V.tabulate_dof_coordinates()[: len(block), 1] > 1e-9
    assert linear.rank == 5 and not block[inside].any()
    assert column_maxima(comm, block).all()


def test_an_enclosed_flow_whose_runs_fix_the_pressure_in_another_way(comm, shared_path):
    f = cavity(comm)
    options = {"nullspace": f.nullspace, "constraints": [hdsa.Constraint(f.flux, 0.0, 0.0)]}
    problem, truth = (
        hdsa.SteadyProblem(f.residual(speed), f.objective, [f.u, f.p], f.z, f.bcs, **options)
        for speed in (0.0, 20.0)
    )
    z, updates = problem.optimize(), []
    (difference,) = runs_of(problem, truth, [z]).discrepancies
    for constant in (0.0, 1e3):
        difference[1].x.array[:] += constant
        data = hdsa.DiscrepancyData([z], [difference], bcs=f.bcs)
        updates.append(update := hdsa.correct_optimum(problem, data, terms=None))
    assert_blocks_close(problem.control_space, updates[0].center, update.center, 1e-7)
    assert truth.objective(update.mean) < truth.objective(z)

    given = hdsa.DiscrepancyData([z], [difference], nullspace=f.nullspace)
    paper = hdsa.DiscrepancyPrior(given, hdsa.estimate_hyperparameters(given, alpha_z=1.0))
    with pytest.warns(UserWarning, match="break constraints"):
        mean = hdsa.DiscrepancyData([z], [difference], constraints=[f.q * dx]).constraints
    for block in (given.centered, paper.sample(2).array, update.posterior.prior.sample(2).array):
        assert np.abs(inner(comm, mean, block)).max() < 1e-10
    controls = update.sample(2).array
    for state, control in zip(problem.forward(controls).T, controls.T, strict=True):
        assert abs(problem.constraint_values(state[:, None], control[:, None])[0]) < 1e-9
    hdsa.save_study(shared_path, update, samples=2)
    assert np.allclose(hdsa.load_study(shared_path, problem).update.samples.array, controls)
