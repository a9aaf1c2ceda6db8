"""Scalar pairs that guided the design of ``correct_optimum``."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from pair import (
    COMM,
    Pair,
    Scalar,
    bump,
    clamped,
    faces,
    interpolated,
    linear_twin,
    pair,
    side,
    walls,
)
from ufl import cos, ds, dx, exp, grad, inner, pi, sin

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import Example, steady_1d, steady_2d

BOTTOM = side(1, 0.0)


def _of_example(example: Example) -> Pair:
    return Pair(example.problem, example.truth)


def _dense(form: ufl.Form) -> np.ndarray:
    return fem.assemble_matrix(fem.form(form)).to_dense()


def _evaluation(s: Scalar, points: np.ndarray, cells: int = 16) -> np.ndarray:
    """Return the matrix that evaluates a field of the unit square at some points."""
    offsets = cells * (points[:, None, :2] - s.V.tabulate_dof_coordinates()[:, :2])
    a, b = offsets[..., 0], offsets[..., 1]
    return np.maximum(1 - np.max(np.abs([a, b, a - b]), axis=0), 0.0)


def _poisson() -> tuple[Scalar, hdsa.Problem, np.ndarray, np.ndarray, np.ndarray]:
    """Return the usual low-fidelity problem, with its dense M, K and coordinates."""
    s = Scalar()
    trial = ufl.TrialFunction(s.V)
    M, K = _dense(trial * s.v * dx), _dense(inner(grad(trial), grad(s.v)) * dx)
    return s, s.problem(s.poisson, s.tracking(1e-4), BOTTOM), M, K, s.V.tabulate_dof_coordinates()


def _solved(matrix: np.ndarray, rhs: np.ndarray, x: np.ndarray) -> np.ndarray:
    free, solution = ~BOTTOM(x.T), np.zeros(rhs.shape)
    solution[free] = np.linalg.solve(matrix[np.ix_(free, free)], rhs[free])
    return solution


@pair()
def paper_1d() -> Pair:
    """The paper's first example."""
    return _of_example(steady_1d(COMM, 80))


@pair()
def paper_2d() -> Pair:
    """Its second."""
    return _of_example(steady_2d(COMM, 16))


@pair()
def radiation() -> Pair:
    """Radiation, and a conductivity that grows with the temperature."""
    s = Scalar()
    low = s.poisson + 0.5 * s.u * s.v * ds
    high = low + 0.6 * s.u * s.diffusion * dx + 0.1 * ((1 + s.u) ** 4 - 1) * s.v * ds
    return s.pair(low, high, s.tracking(1e-3), BOTTOM)


@pair()
def inclusion() -> Pair:
    """A disc that conducts five times as well."""
    s = Scalar()
    inside = ufl.conditional((s.x[0] - 0.4) ** 2 + (s.x[1] - 0.6) ** 2 < 0.04, 4.0, 0.0)
    return s.pair(s.poisson, s.poisson + inside * s.diffusion * dx, s.tracking(1e-4), walls)


@pair()
def vortex() -> Pair:
    """Advection by a closed flow."""
    s = Scalar()
    x, y = pi * s.x
    flow = 15 * ufl.as_vector([sin(x) * cos(y), -cos(x) * sin(y)])
    high = s.poisson + inner(flow, grad(s.u)) * s.v * dx
    return s.pair(s.poisson, high, s.tracking(1e-4), BOTTOM)


@pair()
def fine_mesh() -> Pair:
    """The same equation on a mesh that resolves its coefficient, projected back."""

    def model(s: Scalar) -> hdsa.Problem:
        conductivity = exp(1.5 * sin(37 * s.x[0]) * cos(29 * s.x[1] + 3 * s.x[0]))
        residual = conductivity * s.diffusion + (8 * s.u.dx(0) - s.z) * s.v
        return s.problem(residual * dx(degree=2), s.tracking(1e-4), BOTTOM)

    coarse, fine = Scalar(), Scalar(48)
    low, high = model(coarse), model(fine)
    P = _evaluation(coarse, fine.V.tabulate_dof_coordinates())
    moments = P.T @ high.state_space.mass(high.forward(P))
    return linear_twin(low, low.state_space.mass_solve(moments))


@pair()
def hidden_state() -> Pair:
    """Exchange with a second field that the low-fidelity model does not have."""
    _, low, M, K, x = _poisson()
    return linear_twin(
        low, _solved(K + 20 * M - 400 * M @ np.linalg.solve(2 * K + 22 * M, M), M, x)
    )


@pair()
def actuator() -> Pair:
    """The control acts blurred and displaced."""
    _, low, M, K, x = _poisson()
    blur = np.exp(-np.sum((x[:, None] - x - [0.08, -0.05, 0]) ** 2, axis=2) / 0.02) * M.sum(axis=0)
    return linear_twin(low, _solved(K, M @ (blur / blur.sum(axis=1, keepdims=True)), x))


@pair()
def p_laplace() -> Pair:
    """A conductivity that grows with the gradient."""
    s = Scalar()
    high = ((0.3 + inner(grad(s.u), grad(s.u))) ** 0.35 * s.diffusion - s.z * s.v) * dx
    return s.pair(s.poisson, high, s.tracking(1e-4), walls)


@pair()
def coefficient() -> Pair:
    """The control is a log conductivity."""
    s = Scalar()
    u, z, v = s.u, s.z, s.v
    low = (exp(z) * s.diffusion - 8 * v) * dx
    high = low + (0.5 * exp(z) * u.dx(1) * v.dx(1) + (2 * u.dx(1) - 3 * sin(2 * u)) * v) * dx

    def target(x: np.ndarray) -> np.ndarray:
        return 0.8 * np.prod(np.sin(np.pi * x[:2]), axis=0) * (1 + 0.4 * np.cos(np.pi * x[0]))

    return s.pair(low, high, s.tracking(2e-3, target) + 2e-5 * inner(grad(z), grad(z)) * dx, walls)


@pair()
def heaters() -> Pair:
    """Six numbers are the control."""
    s = Scalar()
    u, v, (x, y), powers = s.u, s.v, s.x, fem.Constant(s.mesh, np.zeros(6))
    shapes = [
        interpolated(
            s.V, lambda p, a=a, b=b: 10 * np.exp(-40 * ((p[0] - a) ** 2 + (p[1] - b) ** 2))
        )
        for a in (0.2, 0.5, 0.8)
        for b in (0.35, 0.75)
    ]
    low = (s.diffusion - inner(powers, ufl.as_vector(shapes)) * v) * dx + u * v * ds
    high = low + (24 * y * (1 - y) * u.dx(0) + (exp(u) - 1) / 2) * v * dx + x * u * v * ds
    target = interpolated(s.V, lambda p: 0.5 + bump(p))
    return s.pair(
        low, high, ((u - target) ** 2 + 1e-3 * inner(powers, powers)) / 2 * dx, None, powers
    )


@pair()
def boundary_flux() -> Pair:
    """A flux through the top, with the misfit taken over the upper half."""
    s = Scalar()
    u, v, domain = s.u, s.v, s.mesh
    facets = mesh.locate_entities_boundary(domain, 1, side(1, 1.0))
    lid, to_parent = mesh.create_submesh(domain, 1, facets)[:2]
    z = fem.Function(fem.functionspace(lid, ("Lagrange", 1)))
    top = ufl.Measure("ds", domain, 1, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
    low = s.diffusion * dx - z * v * top
    skew = ufl.as_matrix([[0.6, 0.4], [0.4, 0.0]])
    high = low + (inner(skew * grad(u), grad(v)) + (3 * u.dx(0) + u**3) * v) * dx
    target = interpolated(s.V, lambda x: x[1] * (1 + 0.5 * np.sin(2 * np.pi * x[0])))
    J = ufl.conditional(s.x[1] > 0.5, 0.5, 0.0) * (u - target) ** 2 * dx + 5e-4 * z**2 * top
    bcs = [clamped(s.V, BOTTOM)]
    return Pair(
        *(hdsa.SteadyProblem(F, J, u, z, bcs, entity_maps=[to_parent]) for F in (low, high))
    )


@pair()
def warp() -> Pair:
    """The state is read at displaced points, with a gain."""
    s, low, M, K, x = _poisson()
    a, b = x[:, 0], x[:, 1]
    moves = np.column_stack([np.sin(np.pi * a) * np.cos(2 * b), np.sin(np.pi * b) * np.sin(3 * a)])
    reading = (1 + 0.2 * a)[:, None] * _evaluation(s, np.clip(x[:, :2] + 0.07 * moves, 0, 1))
    return linear_twin(low, reading @ _solved(K, M, x))


@pair()
def heat_pipe() -> Pair:
    """Two distant spots exchange heat."""
    _, low, M, K, x = _poisson()
    hot, cold = (np.sum((x - at) ** 2, axis=1) for at in ([0.25, 0.8, 0], [0.8, 0.3, 0]))
    ends = M @ (np.exp(-30 * hot) - np.exp(-30 * cold))
    return linear_twin(low, _solved(K + 400 * np.outer(ends, ends), M, x))


@pair()
def out_of_reach() -> Pair:
    """The control is dear, so the misfit stays large and the slope of δ matters most."""
    s = Scalar()
    objective = s.tracking(1e-2, lambda x: np.ones(x.shape[1]))
    return s.pair(s.poisson, s.poisson + 4 * s.u.dx(0) * s.v * dx, objective, walls)


@pair()
def mean_temperature() -> Pair:
    """The objective is linear in the state, so one run gives no step at all."""
    s = Scalar()
    low = s.poisson + 3 * s.u * s.v * ds
    high = low + (2 + 8 * s.x[0]) * s.u * s.v * dx
    return s.pair(low, high, (0.01 * s.z**2 - s.u) * dx, None)


@pair()
def bounded_cube() -> Pair:
    """In 3D, with active bounds: a shear flow and an exponential sink."""
    s = Scalar(6, 3)
    high = s.poisson + (6 * s.x[2] * s.u.dx(0) + exp(s.u) - 1) * s.v * dx
    both = s.pair(s.poisson, high, s.tracking(2e-4), side(2, 0.0))
    return Pair(both.low, both.high, (-10.0, 20.0))


@pair()
def fibres() -> Pair:
    """The true material conducts three times as well along circles about a corner."""
    s = Scalar()
    along = ufl.unit_vector(0, 2) * (s.x[1] + 0.1) - ufl.unit_vector(1, 2) * (s.x[0] + 0.1)
    fibre = 2 * inner(along, grad(s.u)) * inner(along, grad(s.v)) / inner(along, along)
    return s.pair(s.poisson, s.poisson + fibre * dx, s.tracking(1e-4), side(0, 0.0))


@pair()
def cooling_fin() -> Pair:
    """The control is a conductivity between bounds. The true plate loses heat, and to a breeze."""
    s = Scalar(14)
    u, z, v = s.u, s.z, s.v
    z.x.array[:] = 1.0
    low = (z * s.diffusion - 4 * v) * dx
    high = low + (1.5 * u * ufl.sqrt(0.1 + u**2) + 2 * s.x[1] * u.dx(0)) * v * dx
    objective = (u**2 + 0.3 * z + 2e-3 * inner(grad(z), grad(z))) * dx
    both = s.pair(low, high, objective, lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.5) < 0.3))
    return Pair(both.low, both.high, (0.5, 4.0))


@pair()
def layered_cube() -> Pair:
    """In 3D, the true block has an insulating layer, and radiates."""
    s = Scalar(6, 3)
    low = s.poisson + s.u * s.v * ds
    layer = ufl.conditional(abs(s.x[0] - 7 / 12) < 1 / 12, -0.8, 0.0)
    high = low + layer * s.diffusion * dx + 0.3 * s.u**4 * s.v * ds
    return s.pair(low, high, s.tracking(3e-4), None)


@pair()
def hot_spot() -> Pair:
    """A flux through the walls heats a plate. The true one has a cooled patch and a swirl."""
    s = Scalar(14)
    u, v, (x, y) = s.u, s.v, s.x
    low = (s.diffusion + u * v) * dx - s.z * v * ds
    patch = 30 * exp(-25 * ((x - 0.3) ** 2 + (y - 0.7) ** 2))
    high = low + (patch * u + 5 * ((0.5 - y) * u.dx(0) + (x - 0.5) * u.dx(1))) * v * dx
    target = interpolated(s.V, lambda p: 1 + p[0] * p[1])
    objective = ((u - target) ** 2 + 1e-3 * s.z**2) * dx + 1e-2 * s.z**2 * ds
    return s.pair(low, high, objective, None)


@pair()
def compliance() -> Pair:
    """A log conductivity of priced material. The true one saturates, and is weaker along y."""
    s = Scalar(14)
    u, z, v = s.u, s.z, s.v
    low = (exp(z) * s.diffusion - v) * dx
    true = exp(z) / (1 + 0.15 * exp(z)) * (u.dx(0) * v.dx(0) + 0.6 * u.dx(1) * v.dx(1))
    objective = (u + 0.02 * exp(z) + 1e-3 * (z**2 + inner(grad(z), grad(z)))) * dx
    both = s.pair(low, (true - v) * dx, objective, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
    return Pair(both.low, both.high, (-1.0, 1.5))


@pair()
def saturating() -> Pair:
    """The true actuator saturates, in a plate that also loses heat."""
    s = Scalar()
    high = (s.diffusion + (2 * s.u - 25 * ufl.tanh(s.z / 25)) * s.v) * dx
    return s.pair(s.poisson, high, s.tracking(5e-4), walls)


@pair()
def boundary_value() -> Pair:
    """The true wall is warm in its middle, and the conductivity grows with the temperature."""
    s = Scalar()
    J = s.tracking(2e-4)
    warm = clamped(s.V, side(1, 0.0), lambda x: 0.3 * np.sin(np.pi * x[0]))
    high = s.poisson + (0.8 * s.u * s.diffusion + 2 * s.u.dx(0) * s.v) * dx
    return Pair(
        s.problem(s.poisson, J, side(1, 0.0)), hdsa.SteadyProblem(high, J, s.u, s.z, [warm])
    )


@pair()
def one_wall() -> Pair:
    """One wall of the true plate is cooled, where the model has it insulated."""
    s = Scalar()
    cooled = ufl.conditional(s.x[0] > 1 - 1e-9, 5.0, 0.0)
    return s.pair(
        s.poisson, s.poisson + cooled * (s.u + 0.2) * s.v * ds, s.tracking(2e-4), side(1, 0.0)
    )


@pair()
def obstacle() -> Pair:
    """A membrane that in truth meets a soft stop."""
    s = Scalar()
    stop = 150 * 0.05 * ufl.ln(1 + exp((s.u - 0.5) / 0.05))
    return s.pair(s.poisson, s.poisson + stop * s.v * dx(degree=3), s.tracking(2e-4), walls)


@pair()
def catalyst() -> Pair:
    """The control is a catalyst's loading. The cheap kinetics lack inhibition by adsorption."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [2, 1]], [24, 12])
    V = fem.functionspace(domain, ("Lagrange", 1))
    c, z, v = (*(interpolated(V, lambda x: 1 + 0 * x[0]) for _ in range(2)), ufl.TestFunction(V))
    y = ufl.SpatialCoordinate(domain)[1]
    speed = 1.5 * (1 - y**2)
    transport = 0.06 * inner(grad(c), grad(v)) + speed * c.dx(0) * v
    rates = (c, 2.25 * c / (1 + 1.5 * c) ** 2)  # They agree at a third of the feed.
    slip = speed * c**2 * faces(domain, side(0, 2.0))
    objective = slip + (0.01 * z**2 + 1e-3 * inner(grad(z), grad(z))) * dx
    bcs = [clamped(V, side(0, 0.0), lambda x: 1 + 0 * x[0])]
    residuals = [(transport + z * rate * v) * dx(degree=4) for rate in rates]
    return Pair(*(hdsa.SteadyProblem(F, objective, c, z, bcs) for F in residuals), (0.0, 3.0))
