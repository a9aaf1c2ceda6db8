"""Results that the method's authors publish with their MATLAB library, Sola."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d, steady_2d
from support.meshes import field, unit_mesh, values_at


def combination(*terms):
    result = terms[0][1].copy()
    result.x.array[:] = sum(weight * function.x.array for weight, function in terms)
    return result


def test_cubic(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 50), ("P", 1))
    controls = [field(V, lambda x: 1 + x[0]), field(V, lambda x: x[0] + x[0] ** 2)]
    u, z, target = fem.Function(V), controls[0].copy(), field(V, lambda x: (1 + x[0]) ** 3)
    # The vertex rule makes u = z³ hold at each node.
    at_nodes = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    residual = (u - z**3) * ufl.TestFunction(V) * at_nodes
    problem = hdsa.SteadyProblem(residual, (u - target) ** 2 / 2 * ufl.dx, state=u, control=z)
    discrepancies = [combination((0.2, problem.solve(control))) for control in controls]
    data = hdsa.DiscrepancyData(controls, discrepancies, center=False)
    hyper = hdsa.Hyperparameters(alpha_u=0.25, beta_u=0.05, alpha_z=0.25, beta_z=0.01, alpha_d=1e-5)
    update = hdsa.update_optimum(problem, hdsa.DiscrepancyPrior(data, hyper).calibrate())
    expected = [0.9296923, 1.1200139, 1.4000338, 1.6800438, 1.8656455]
    assert values_at(update.mean, [0, 0.2, 0.5, 0.8, 1]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.rank_independent
def test_advection(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 199), ("P", 1))
    u, z, w = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target = field(V, lambda x: 50 - 30 * (x[0] - 0.5) ** 2)
    objective = ((u - target) ** 2 / 2 + 5 * z**2) * ufl.dx

    def model(speed):
        flux = u.dx(0) * w.dx(0) + fem.Constant(V.mesh, speed) * u.dx(0) * w - 100 * z * w
        return hdsa.SteadyProblem(flux * ufl.dx + 2 * u * w * ufl.ds, objective, state=u, control=z)

    low, high = model(0.0), model(0.5)
    optimum = low.optimize()
    assert values_at(optimum, [0]) == pytest.approx([1.738565368], abs=1e-8)
    controls = [optimum, combination((1, optimum), (1, field(V, lambda x: 1 + 0 * x[0])))]
    discrepancies = [combination((1, high.solve(c)), (-1, low.solve(c))) for c in controls]
    data = hdsa.DiscrepancyData(controls, discrepancies, center=False)
    hyper = hdsa.Hyperparameters(
        alpha_u=1 / 4, beta_u=0.01, alpha_z=1 / 9, beta_z=1e-3, alpha_d=1e-5
    )
    update = hdsa.update_optimum(low, hdsa.DiscrepancyPrior(data, hyper).calibrate(), rank=10)
    nodes = np.array([0, 50, 99, 150, 199]) / 199
    mean = [1.91960, 1.60365, 1.01467, 1.32068, 1.56707]
    std = [0.08810, 0.05905, 0.05791, 0.05920, 0.08810]
    assert values_at(update.mean, nodes) == pytest.approx(mean, abs=2e-4)
    assert values_at(update.std(), nodes) == pytest.approx(std, abs=1e-5)


def run(example):
    controls = example.controls(example.problem.optimize())
    data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls])
    hyper = hdsa.estimate_hyperparameters(data, example.problem, seed=0)
    update = hdsa.update_optimum(example.problem, hdsa.DiscrepancyPrior(data, hyper).calibrate())
    return data, hyper, example.truth.objective(update.mean)


@pytest.mark.rank_independent
@pytest.mark.filterwarnings("error")
def test_steady_1d_example(comm):
    data, hyper, objective = run(steady_1d(comm))
    assert data.mean == pytest.approx(-0.947, abs=5e-4)
    expected = {
        "alpha_u": 1.85,
        "beta_u": 0.0088,
        "alpha_z": 64,
        "beta_z": 0.0041,
        "alpha_d": 6.1e-6,
    }
    assert hyper.to_dict() == pytest.approx(expected, rel=0.03)
    assert objective == pytest.approx(11.10, abs=0.005)


@pytest.mark.rank_independent
@pytest.mark.filterwarnings("error")
def test_steady_2d_example(comm):
    assert run(steady_2d(comm))[2] == pytest.approx(1.25, abs=0.01)
