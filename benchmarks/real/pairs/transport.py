"""Transport of a solute. The state is its concentration."""

import numpy as np
import scipy.sparse as sp
import ufl
from ufl import dot, dx, grad

from ..toolkit.cheap import Cheap
from ..toolkit.fine import Fine
from ..toolkit.models import Linear, Marching, Nonlinear, solver
from ..toolkit.pair import Pair, register
from ..toolkit.pointwise import fields
from ..toolkit.shapes import bell, box, plane, union
from ..toolkit.transfer import as_geometry

INLET = plane(0, 0)


@register(batch=1, kind="resolution")
def dosing_channel() -> Pair:
    """Plumes in a meandering stream, smeared by upwinding on 480 cells, against a fine mesh.

    The cheap state is constant in each cell. The control is the rate of six nozzles, none of them
    negative.
    """
    nozzles = [bell((0.3, y), 0.06, unit_integral=True) for y in np.linspace(0.15, 0.85, 6)]

    def stream(x: np.ndarray) -> np.ndarray:
        along, across = 1.5 * np.pi * x[0], np.pi * x[1]
        return np.array(
            [1 + 0.4 * np.sin(along) * np.cos(across), -0.6 * np.cos(along) * np.sin(across)]
        )

    cheap = Cheap((2, 1), (20, 12), controls=6, element=("DG", 0))
    u, v = cheap.u, cheap.v
    outflow = dot(cheap.field(stream, ("Lagrange", 1)), ufl.FacetNormal(cheap.mesh))
    inflow = (abs(outflow) - outflow) / 2
    residual = ufl.jump(u) * ufl.jump(inflow * v) * ufl.dS + inflow * u * v * ufl.ds
    residual -= cheap.weighted([cheap.field(nozzle) for nozzle in nozzles]) * v * dx
    cost = cheap.tracking(lambda x: bell((0.45,), 0.2)(x[1:]), box((1.5, 2)))
    cheap.steady(residual, cost, 1e-3)

    fine = Fine.block((2, 1), (140, 70))
    model = Linear(
        fine.diffusion(0.002) + fine.advection(stream(fine.centres)),
        fine.loads(nozzles),
        fine.sampling(cheap.points),
        INLET(fine.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(0.0, None))


@register(batch=2, kind="dimension")
def coated_tube() -> Pair:
    """A reactor as plug flow, against axisymmetric laminar flow that must diffuse to the wall.

    The state is the mixing-cup concentration. The control is the catalyst's activity along the
    wall, a field between 0 and 8 that multiplies the state.
    """
    axial, radial = 0.02, 0.6

    cheap = Cheap((1,), (160,), start=1.0)
    u, v = cheap.u, cheap.v
    residual = cheap.diffusion(axial) + (u.dx(0) + cheap.z * u) * v * dx
    residual += (u - 1) * v * cheap.boundary(INLET)(1)
    cheap.steady(residual, cheap.tracking(lambda x: 0.95 - 0.7 * x[0]), 1e-4)

    def flux(x: np.ndarray) -> np.ndarray:
        """Return Poiseuille's velocity, times the weight 2r."""
        return 4 * x[1] * (1 - x[1] ** 2)

    fine = Fine.block((1, 1), (160, 12))
    X, R = fine.gradient
    matrix = fine.product(X, lambda x: 2 * axial * x[1], X)
    matrix += fine.product(R, lambda x: 2 * radial * x[1], R)
    matrix += fine.advection(np.outer([1, 0], flux(fine.centres))) + fine.mass(flux, on=INLET)
    feed = fine.load(flux, on=INLET)
    coating = sp.diags_array(fine.load(on=plane(1, 1))) @ cheap.control_at(fine.points)
    cup = sum(
        feed[node] * fine.sampling(np.vstack([cheap.points, 0 * cheap.points + r]))
        for node, r in zip(np.flatnonzero(feed), fine.points[1, feed != 0], strict=True)
    )
    model = Nonlinear(
        lambda U, z: matrix @ U + (coating @ z) * U - feed,
        lambda U, z: matrix + sp.diags_array(coating @ z),
        lambda U, z: sp.diags_array(U) @ coating,
        cup,
    )
    return Pair(cheap, model, bounds=(0.0, 8.0))


@register(batch=2, kind="geometry")
def baffled_tank() -> Pair:
    """A disinfection tank as plug flow, against potential flow round two baffles.

    The control is the dosing, a field that is not negative. A dof inside a baffle takes the nearest
    value in the water.
    """
    mixing, decay = 0.05, 1.5
    baffles = union(box((0.65, 0.7), (0, 0.45)), box((1.3, 1.35), (0.55, 1)))

    cheap = Cheap((2, 1), (26, 13))
    u, v = cheap.u, cheap.v
    change = dot(cheap.constant([1, 0]), grad(u)) + cheap.constant(decay) * u - cheap.z
    cost = cheap.tracking(lambda x: np.tanh(3 * x[0]) * (0.7 + 0.6 * x[1]))
    cheap.steady(cheap.diffusion(mixing) + change * v * dx, cost, 1e-3, zero_on=INLET)

    fine = Fine.block((2, 1), (120, 60)).keeping(lambda x: ~baffles(x))
    pressure = solver(fine.diffusion(), plane(0, 2)(fine.points))(fine.load(on=INLET))
    velocity = -np.array([G @ pressure for G in fine.gradient])
    model = Linear(
        fine.diffusion(mixing) + fine.advection(velocity) + fine.mass(decay),
        fine.source(cheap),
        fine.sampling(cheap.points),
        INLET(fine.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(0.0, None))


@register(batch=2, kind="time steps")
def river_release() -> Pair:
    """A release carried down a river, in 10 implicit Euler steps against 400 of Crank-Nicolson.

    The control is the release along the bank, a field. The last concentration counts.
    """
    dispersion, decay, times = 0.01, 0.15, np.linspace(0, 1, 11)
    clouds = bell((1.5,), 0.3), bell((2.2,), 0.25)

    cheap = Cheap((3,), (150,))
    t, lasting = cheap.constant(0), cheap.constant(decay)
    release = t / lasting**2 * ufl.exp(-t / lasting) * cheap.z
    residual = cheap.diffusion(dispersion) + (cheap.u.dx(0) - release) * cheap.v * dx
    cost = cheap.tracking(lambda x: clouds[0](x) + 0.6 * clouds[1](x))
    cheap.transient(residual, cost, 1e-3, time=t, times=times, zero_on=INLET)

    fine = Fine.block((3,), (600,))
    model = Marching(
        fine.mass(),
        fine.diffusion(dispersion) + fine.advection(np.ones_like(fine.centres)),
        fine.source(cheap),
        lambda t: t / decay**2 * np.exp(-t / decay),
        times,
        40,
        fine.sampling(cheap.points),
        INLET(fine.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh))


@register(batch=3, kind="memory")
def sorbing_soil() -> Pair:
    """A plume that sorbs at once, against one that trades slowly with water in dead-end pores.

    The control is the first concentration, a field. The last one counts.
    """
    dispersion, exchange, velocity, times = 0.02, 2.5, np.array([0.9, 0.2]), np.linspace(0, 1, 11)

    cheap = Cheap((1.5, 1), (18, 12))
    u, v = cheap.u, cheap.v
    # Half of the solute is sorbed, which halves its speed and its dispersion.
    residual = cheap.diffusion(dispersion / 2) + dot(cheap.constant(velocity / 2), grad(u)) * v * dx
    residual += cheap.constant(velocity[0] / 2) * u * v * cheap.boundary(INLET)(1)
    cost = cheap.tracking(bell((0.95, 0.55), 0.25))
    cheap.transient(residual, cost, 3e-3, time=cheap.constant(0), times=times, from_control=True)

    fine = Fine.block((1.5, 1), (36, 24))
    mobile, stagnant = fields(*2 * [fine.points.shape[1]])
    moving = fine.diffusion(dispersion) + fine.mass(velocity[0], on=INLET)
    moving += fine.advection(velocity[:, None] + 0 * fine.centres)
    trading = (mobile - stagnant).T @ fine.mass(exchange) @ (mobile - stagnant)
    model = Marching(
        sp.block_diag(2 * [fine.mass()]),
        mobile.T @ moving @ mobile + trading,
        (mobile + stagnant).T @ cheap.control_at(fine.points),
        None,
        times,
        4,
        fine.sampling(cheap.points) @ mobile,
    )
    return Pair(cheap, model, as_geometry(fine.mesh))


@register(batch=3, kind="curvature")
def membrane_bend() -> Pair:
    """A channel round a tight bend, which the cheap model unrolls along its middle.

    The control is the flux through the inner wall, a field on the boundary. The expensive model is
    in polar coordinates, and gives no mesh.
    """
    diffusivity, uptake, width, radius, wall = 0.08, 0.8, 0.6, 0.65, plane(1, 0)

    def profile(x: np.ndarray) -> np.ndarray:
        return 6 * x[1] * (width - x[1]) / width**2

    cheap = Cheap((2, width), (30, 10))
    u, v, on_wall = cheap.u, cheap.v, cheap.boundary(wall)(1)
    cheap.move_control_to(on_wall)
    change = cheap.field(profile) * u.dx(0) + cheap.constant(uptake) * u
    residual = cheap.diffusion(diffusivity) + change * v * dx - cheap.z * v * on_wall
    cost = cheap.tracking(lambda x: np.tanh(2 * x[0]) * np.exp(-2.5 * x[1]), box((0, 2), (0, 0.3)))
    cheap.steady(residual, cost, 1e-3, zero_on=INLET)

    def stretch(x: np.ndarray) -> np.ndarray:
        return 1 + (x[1] - width / 2) / radius

    fine = Fine.block((2, width), (120, 40))
    X, Y = fine.gradient
    flow = profile(fine.centres) / stretch(fine.centres)
    flow /= np.average(flow, weights=fine.volumes)
    matrix = fine.product(X, lambda x: diffusivity / stretch(x), X)
    matrix += fine.product(Y, lambda x: diffusivity * stretch(x), Y)
    matrix += fine.advection(np.outer([1, 0], flow)) + uptake * fine.mass(stretch)
    source = fine.source(cheap, stretch, on=wall)
    return Pair(cheap, Linear(matrix, source, fine.sampling(cheap.points), INLET(fine.points)))
