"""The one-run update from S_zᵀg."""

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from support.dense import assert_close, dense_operator, whole


def adjoint_of(high, control):
    states, controls = high.state_space, high.control_space
    point = high.linearize(controls.pack([control], "z"))
    return lambda g: controls.unpack(point.tangent_transpose(states.pack([g], "g"))[:, 0])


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
