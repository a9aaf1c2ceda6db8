"""Sketches and inexact solves, against plain solves to full accuracy."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg import sparse
from hdsa_dolfinx.linalg.blocks import column_maxima, global_sum
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers import choice
from hdsa_dolfinx.posterior.hessian import FreeHessian, FullInverse
from hdsa_dolfinx.problems import steady
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.optimization import sketch


@pytest.fixture
def large(comm, monkeypatch):
    """Returns a switch, after which a small cube counts as large."""
    if sparse.load_kernels(comm) is None:
        pytest.skip("The kernels cannot be compiled here")

    def switch():
        monkeypatch.setattr(choice, "MAX_DIRECT_ROWS_IN_3D", 0)
        monkeypatch.setattr(choice, "MAX_REPLICATED_ROWS", 0)
        monkeypatch.setattr(sparse, "SMALL_ROWS", 0)
        monkeypatch.setattr(sketch, "SMALL_ROWS", 0)

    return switch


class Heating:
    def __init__(self, comm):
        self.V = V = fem.functionspace(mesh.create_unit_cube(comm, 8, 8, 8), ("Lagrange", 1))
        self.u, self.z, self.target = (fem.Function(V) for _ in range(3))
        self.target.interpolate(lambda x: np.exp(-10 * ((x - 0.6) ** 2).sum(axis=0)))
        self.bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[2] < 1e-9), V)]

    def problem(self, speed=0.0, weight=1.0):
        u, z, v = self.u, self.z, ufl.TestFunction(self.V)
        speed, weight = (fem.Constant(self.V.mesh, value) for value in (speed, weight))
        residual = (inner(grad(u), grad(v)) + (speed * u.dx(0) - z) * v) * dx
        objective = (weight * (u - self.target) ** 2 + 2e-4 * z**2) / 2 * dx
        return hdsa.SteadyProblem(residual, objective, u, z, self.bcs)

    def corrected(self, bounds=None):
        low = self.problem()
        optimum = low.optimize(bounds=bounds)
        discrepancy = self.problem(speed=2.0).solve(optimum)
        discrepancy.x.array[:] -= low.solve(optimum).x.array
        data = hdsa.DiscrepancyData([optimum], [discrepancy])
        return optimum, hdsa.correct_optimum(low, data, bounds=bounds)


def error(space, found, expected):
    both = space.pack([found, expected], "values")
    gap, size = column_maxima(space.comm, both @ [[1.0, 0.0], [-1.0, 1.0]])
    return gap / size


@pytest.mark.parametrize("bounds", [None, pytest.param((-10.0, 20.0), marks=pytest.mark.serial)])
def test_a_sketch_changes_neither_the_optimum_nor_its_correction(comm, large, bounds):
    model = Heating(comm)

    def job():
        optimum, update = model.corrected(bounds)
        return update, (optimum, update.mean, update.std(16))

    plain, expected = job()
    large()
    sketched, found = job()
    assert sketched.band.hessian.large and not plain.band.hessian.large
    errors = [error(plain.space, *pair) for pair in zip(found, expected, strict=True)]
    assert np.all(np.less(errors, [1e-8, 1e-6, 2e-3]))
    assert sketched.expected_gap == pytest.approx(plain.expected_gap, rel=1e-3)


@pytest.mark.serial
def test_a_sketch_saves_most_of_the_single_products(comm, large, monkeypatch):
    model, widths, product = Heating(comm), [], steady._SteadyLinearization.hessian

    def counted(self, directions):
        widths.append(directions.shape[1])
        return product(self, directions)

    monkeypatch.setattr(steady._SteadyLinearization, "hessian", counted)
    model.problem().optimize()
    without = widths.count(1)
    large()
    model.problem().optimize()
    assert widths.count(1) - without < without / 2


@pytest.mark.rank_independent(but=["-0.00135-False"])
@pytest.mark.parametrize(("weight", "definite"), [(-1.1e-3, True), (-1.35e-3, False)])
def test_the_check_of_the_sign_finds_one_slightly_negative_mode(comm, large, weight, definite):
    # The least eigenvalue of H is 2e-4 + weight / (π / 2)⁴, which is zero at -1.22e-3.
    large()
    problem = Heating(comm).problem(weight=weight)
    space, point = problem.control_space, problem.linearize(problem.initial_control())
    inverse = FullInverse(FreeHessian(point, space, Bounds.parse(space, None)), SolverOptions())
    if definite:
        inverse.require_definite()
    else:
        with pytest.raises(ValueError, match="not positive definite"):
            inverse.require_definite()


@pytest.mark.rank_independent
def test_rough_samples_give_the_standard_deviation_its_promised_error(comm, large):
    model = Heating(comm)
    plain = model.corrected()[1]
    # With more samples than unknowns, it is exact.
    exact = plain.space.pack([plain.std(1000)], "std")
    large()
    found = plain.space.pack([model.corrected()[1].std()], "std")
    rows = exact > 0.03 * column_maxima(comm, exact)
    errors = found[rows] / exact[rows] - 1
    square, count = global_sum(comm, [errors @ errors, len(errors)])
    assert count > 500 and np.sqrt(square / count) < 1.3 / np.sqrt(2 * 256)
    assert column_maxima(comm, ~rows * (found - exact)) < 0.01 * column_maxima(comm, exact)


def test_a_sketch_serves_again_only_for_a_hessian_that_is_close(comm, large):
    large()
    model = Heating(comm)

    def basis(bounds=None, **changes):
        problem = model.problem(**changes)
        space, point = problem.control_space, problem.linearize(problem.initial_control())
        return FreeHessian(point, space, Bounds.parse(space, bounds)).sketch._modes.basis

    kept = model.problem()
    first = basis()
    assert basis(weight=1.01) is first
    second = basis(speed=2.0)
    assert second is not first
    # The control is on these bounds, so the basis must vanish in their rows.
    upper = fem.Function(kept.control_space.V)
    upper.interpolate(lambda x: 1.0 * (x[0] < 0.99))
    assert basis((None, upper), speed=2.0) is not second


@pytest.mark.rank_independent(but=["False"])
@pytest.mark.parametrize("switched", [False, True])
def test_affine_forms_follow_the_values_in_them(comm, large, switched):
    model = Heating(comm)
    u, z, v = model.u, model.z, ufl.TestFunction(model.V)
    load = fem.Constant(model.V.mesh, 0.0)
    source = z + load + (ufl.conditional(z > 0.5, 1.0, 0.0) if switched else 0.0)
    forms = (inner(grad(u), grad(v)) - source * v) * dx, ((u - model.target) ** 2 + u * z) * dx

    def derivatives():
        problem, columns = hdsa.SteadyProblem(*forms, u, z, model.bcs), []
        for load.value, model.target.x.array[:], level in ((1, 0, 0), (1, 0, 2), (3, 1, 2)):
            point = problem.linearize(np.full((problem.control_space.size, 1), float(level)))
            columns += [point.state, point.gradient]
        return problem._equation._is_affine, np.hstack(columns)

    _, expected = derivatives()
    large()
    affine, found = derivatives()
    assert affine != switched
    assert np.all(column_maxima(comm, found - expected) < 1e-9 * column_maxima(comm, expected))


@pytest.mark.rank_independent
def test_the_sketch_stands_in_only_for_minor_directions_of_the_model(comm, large):
    large()
    update = Heating(comm).corrected()[1]
    change, noise = update.band.change, update.band.hessian.noise("directions", 24)
    change.model_shifts = np.empty((0, 24))
    for weights, tolerance in ((np.ones(24), 5e-3), (0.7 ** np.arange(24)[::-1], 1e-2)):
        change.of_model = noise * weights
        exact = update.band.inverse.solve(change.of_model)
        errors = update.space.norms(update.band.spread._model_steps() - exact)
        assert np.linalg.norm(errors) < tolerance * np.linalg.norm(update.space.norms(exact))
