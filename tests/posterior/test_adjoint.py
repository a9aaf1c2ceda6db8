"""The one-run update from S_zᵀg."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from support.dense import assert_close, dense_operator, whole
from support.meshes import field, unit_mesh, values_at


def adjoint_of(high, control):
    states, controls = high.state_space, high.control_space
    point = high.linearize(controls.pack([control], "z"))
    return lambda g: controls.unpack(point.tangent_transpose(states.pack([g], "g"))[:, 0])


@pytest.mark.rank_independent
def test_the_steady_example(comm):
    example = steady_1d(comm)
    low, high = example.problem, example.truth
    optimum = low.optimize()
    arguments = low, optimum, high.solve(optimum)
    updated = hdsa.update_with_adjoint(*arguments, adjoint_of(high, optimum))
    assert high.objective(updated) == pytest.approx(11.096, abs=5e-4)
    with pytest.raises(ValueError, match="The result of adjoint must be a dolfinx"):
        hdsa.update_with_adjoint(*arguments, lambda g: np.ones(3))


def test_it_is_the_derivative_of_the_optimum_within_bounds(comm):
    example = steady_1d(comm, 20)
    low, high, space = example.problem, example.truth, example.problem.control_space
    bounds = (None, 1.5)
    optimum = low.optimize(bounds=bounds)
    z, point = whole(space, optimum), low.linearize(space.pack([optimum], "z"))
    S, T = (dense_operator(space, problem.forward) for problem in (high, low))
    H, Q = dense_operator(space, point.hessian), dense_operator(space, point.state_hessian)
    g = whole(space, space.unpack(point.state_gradient[:, 0]))
    found = hdsa.update_with_adjoint(
        low, optimum, high.solve(optimum), adjoint_of(high, optimum), bounds=bounds
    )
    found, change = whole(space, found), T.T @ Q @ (S - T) @ z + (S - T).T @ g
    gradient, free = whole(space, low.gradient(optimum)) + change + H @ (found - z), found < 1.5
    assert 0 < free.sum() < len(z) and gradient[~free].max() < 0
    assert_close((gradient + change)[free], change[free], 1e-6)


@pytest.mark.serial
def test_the_stored_result_of_hdsalib_for_an_ensemble(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 50), ("P", 1))
    u, z, v = fem.Function(V), field(V, lambda x: 1 + x[0]), ufl.TestFunction(V)
    objective = (u - field(V, lambda x: (1 + x[0]) ** 3)) ** 2 / 2 * ufl.dx
    at_nodes = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    xis = np.linspace(0, 1, 30)

    def ensemble(gain):
        numbers = [fem.Constant(V.mesh, np.array([xi * gain, xi])) for xi in xis]
        residuals = [(u - c[0] * z**3 - c[1]) * v * at_nodes for c in numbers]
        return hdsa.EnsembleProblem([hdsa.SteadyProblem(F, objective, u, z) for F in residuals])

    low, high, points = ensemble(1.0), ensemble(1.2), [0, 0.2, 0.5, 0.8, 1]
    optimum = field(V, lambda x: np.cbrt((1 + x[0]) ** 3 * xis.mean() / np.mean(xis**2) - 1))
    updated = hdsa.update_with_adjoint(low, optimum, high.solve(optimum), adjoint_of(high, optimum))
    # Their z̃ is up to 5.5e-5 from the optimum.
    stored = [0.7280599, 1.0796978, 1.4786913, 1.8350004, 2.0628425]
    assert values_at(updated, points) == pytest.approx(stored, abs=6e-5)
