"""Heat conduction. The state is the temperature above that of the surroundings."""

import numpy as np
import scipy.sparse as sp
import ufl
from ufl import dx

from ..toolkit.cheap import Cheap
from ..toolkit.fine import Fine
from ..toolkit.models import Linear, Marching, Stepping
from ..toolkit.pair import Pair, register
from ..toolkit.pointwise import Term, with_terms
from ..toolkit.shapes import bell, box, plane, union
from ..toolkit.transfer import as_geometry


@register(batch=1, kind="geometry")
def finned_wall() -> Pair:
    """A heated wall whose three fins the cheap model smears into a larger film coefficient.

    The fins stand outside the cheap domain. The control is the heat flux into the other face, a
    field on the boundary.
    """
    film, width, height = 2.0, 0.1, 0.4
    fins = [box((left, left + width), (0.5, 0.5 + height)) for left in (0.1, 0.35, 0.8)]
    wall, floor = box((0, 1), (0, 0.5)), plane(1, 0)
    fin_number = height * np.sqrt(2 * film / width)
    smeared = film * (1 + len(fins) * 2 * height * np.tanh(fin_number) / fin_number)

    cheap = Cheap((1, 0.5), (24, 12))
    u, v, ds = cheap.u, cheap.v, cheap.boundary(plane(1, 0.5), floor)
    cheap.move_control_to(ds(2))
    residual = cheap.diffusion() + cheap.constant(smeared) * u * v * ds(1) - cheap.z * v * ds(2)
    cost = cheap.tracking(lambda x: 1 + 0.15 * np.cos(np.pi * x[0]), box((0, 1), (0.21, 0.33)))
    cheap.steady(residual, cost, 2e-5)

    fine = Fine.block((1, 0.9), (80, 72)).keeping(union(wall, *fins))
    matrix = fine.diffusion() + fine.mass(film, on=lambda x: x[1] > 0.499)
    model = Linear(matrix, fine.source(cheap, on=floor), fine.sampling(cheap.points))
    return Pair(cheap, model, as_geometry(fine.mesh))


@register(batch=1, kind="dimension")
def thick_hotplate() -> Pair:
    """A hotplate taken as thin, against a solid that is heated below and measured on top.

    The control is the flux of nine heaters, none of them negative.
    """
    thickness, film = 0.2, 5.0
    heaters = [box((a, a + 0.2), (b, b + 0.2)) for a in (0.1, 0.4, 0.7) for b in (0.1, 0.4, 0.7)]

    cheap = Cheap((1, 1), (20, 20), controls=9)
    u, v = cheap.u, cheap.v
    heating = cheap.weighted([cheap.cellwise(heater) for heater in heaters])
    residual = cheap.diffusion(thickness) + (cheap.constant(film) * u - heating) * v * dx
    residual += cheap.constant(film * thickness) * u * v * ufl.ds
    wafer = box((0.15, 0.85), (0.15, 0.85))
    cheap.steady(residual, cheap.tracking(lambda x: 0.7 + 0.6 * x[0] * x[1], wafer), 1e-6)

    fine = Fine.block((1, 1, thickness), (30, 30, 5))
    matrix = fine.diffusion() + fine.mass(film, on=lambda x: x[2] > 1e-6)
    actuators = np.column_stack([fine.load(heater, on=plane(2, 0)) for heater in heaters])
    top = np.vstack([cheap.points, np.full(cheap.points.shape[1], thickness)])
    return Pair(cheap, Linear(matrix, actuators, fine.sampling(top)), bounds=(0.0, None))


@register(batch=1, kind="contact")
def bonded_die() -> Pair:
    """A die on a cooled base. The cheap model lacks the bond's resistance, and a void in it.

    The control is the heating of the die, a field between 0 and 40.
    """
    die, sink = box((0, 1), (0.3, 0.5)), plane(1, 0)

    def conductivity(x: np.ndarray) -> np.ndarray:
        return np.where(die(x), 0.5, 1.0)

    cheap = Cheap((1, 0.5), (24, 15))
    heating = cheap.cellwise(die) * cheap.z * cheap.v * dx
    cost = cheap.tracking(lambda x: 1 + 0.4 * np.sin(2 * np.pi * x[0]), die)
    cheap.steady(cheap.diffusion(cheap.cellwise(conductivity)) - heating, cost, 2e-5, zero_on=sink)

    fine = Fine.block((1, 0.5), (100, 50)).parted(die)
    bond = fine.contact(lambda x: np.where(box((0.55, 0.8))(x), 0.5, 12.0), on=plane(1, 0.3))
    model = Linear(
        fine.diffusion(conductivity) + bond,
        fine.source(cheap, die),
        fine.sampling(cheap.points),
        sink(fine.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh, die), bounds=(0.0, 40.0))


@register(batch=1, kind="time steps")
def flash_anneal() -> Pair:
    """A sheet under a flash lamp, in 5 implicit Euler steps against 100 of Crank-Nicolson.

    The control is the lamp's pattern, a field that is not negative. The last temperature counts.
    """
    diffusivity, decay, times = 0.02, 0.3, np.linspace(0, 1, 6)
    frame = union(plane(0, 0, 1), plane(1, 0, 1))
    spots = bell((0.35, 0.4), 0.17), bell((0.68, 0.65), 0.15)

    cheap = Cheap((1, 1), (14, 14))
    t, peak = cheap.constant(0), cheap.constant(decay)
    heating = t / peak * ufl.exp(1 - t / peak) * cheap.z * cheap.v * dx
    cost = cheap.tracking(lambda x: spots[0](x) + 0.8 * spots[1](x))
    residual = cheap.diffusion(diffusivity) - heating
    cheap.transient(residual, cost, 1e-4, time=t, times=times, zero_on=frame)

    fine = Fine.block((1, 1), (40, 40))
    model = Marching(
        fine.mass(),
        fine.diffusion(diffusivity),
        fine.source(cheap),
        lambda t: t / decay * np.exp(1 - t / decay),
        times,
        20,
        fine.sampling(cheap.points),
        frame(fine.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(0.0, None))


@register(batch=2, kind="hidden field")
def cold_plate() -> Pair:
    """A plate over a coolant that the cheap model keeps at its inlet temperature.

    The real coolant warms on its way out under one half and back under the other. The control is
    the heating, a field.
    """
    conductance, film, capacity_rate, segments = 0.05, 3.0, 5.0, 120

    cheap = Cheap((1, 1), (18, 18))
    exchange = (cheap.constant(film) * cheap.u - cheap.z) * cheap.v * dx
    cost = cheap.tracking(lambda x: 1 + 0.5 * bell((0.6, 0.35), 0.2)(x))
    cheap.steady(cheap.diffusion(conductance) + exchange, cost, 1e-3)

    fine = Fine.block((1, 1), (59, 59))
    x, y = fine.points
    travelled = np.where(y < 0.5, x, 2 - x) / 2
    segment = np.minimum(travelled * segments, segments - 1e-6).astype(int)
    below = sp.eye_array(segments, format="csr")[segment]
    difference = sp.hstack([sp.eye_array(len(x)), -below])
    upwind = capacity_rate * (sp.eye_array(segments) - sp.eye_array(segments, k=-1))
    matrix = sp.block_diag([fine.diffusion(conductance), upwind])
    matrix += difference.T @ sp.diags_array(film * fine.load()) @ difference
    plate = sp.eye_array(len(x), len(x) + segments)
    actuators = plate.T @ fine.source(cheap)
    model = Linear(matrix, actuators, fine.sampling(cheap.points) @ plate)
    return Pair(cheap, model, as_geometry(fine.mesh))


@register(batch=3, kind="phase change")
def wax_slab() -> Pair:
    """A slab that is to follow a ramp. The cheap model spreads its latent heat over all of it.

    The control is the flux into each face, which varies in time and is not negative.
    """
    conductivity, film, times = 0.4, 0.5, np.linspace(0, 2, 17)
    sensible, latent, melting, width = 0.6, 0.45, 0.5, 0.05
    faces = plane(0, 0), plane(0, 1)

    cheap = Cheap((1,), (150,), controls=2)
    u, v, t, ds = cheap.u, cheap.v, cheap.constant(0), cheap.boundary(*faces)
    residual = cheap.diffusion(conductivity)
    for i in range(2):
        residual += (cheap.constant(film) * u - cheap.z[i]) * v * ds(i + 1)
    error = u - ufl.tanh(t) * cheap.field(lambda x: 0.9 + 0.3 * x[0])
    cheap.scheduled(residual, error**2 / 2 * dx, 2e-3, time=t, times=times)

    def enthalpy(T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        molten = (1 + np.tanh((T - melting) / width)) / 2
        return sensible * T + latent * molten, sensible + 2 * latent * molten * (1 - molten) / width

    fine = Fine.block((1,), (240,))
    model = Stepping(
        enthalpy,
        fine.load(),
        fine.diffusion(conductivity) + fine.mass(film, on=union(*faces)),
        np.column_stack([fine.load(on=face) for face in faces]),
        times,
        3,
        fine.sampling(cheap.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(0.0, None))


@register(batch=3, kind="geometry in 3D")
def milled_mould() -> Pair:
    """A mould whose two cooling channels the cheap model spreads over a layer. Both are in 3D.

    The control is the power of eight cartridges, none of them negative. The objective tracks the
    temperature of the upper face.
    """
    film, perimeter, face = 12.0, 2 * (0.12 + 2 / 15), plane(2, 0.5)
    channels = union(*(box((a, a + 0.12), (0, 1), (1 / 6, 0.3)) for a in (0.2, 0.56)))
    layer = box((0, 1), (0, 1), (0.2, 0.3))
    cartridges = [
        bell((a, b, 0.42), 0.1, unit_integral=True)
        for a in (0.15, 0.4, 0.6, 0.85)
        for b in (0.25, 0.75)
    ]

    cheap = Cheap((1, 1, 0.5), (7, 7, 5), controls=8)
    sink = cheap.cellwise(lambda x: layer(x) * film * 2 * perimeter / 0.1)
    heating = cheap.weighted([cheap.field(cartridge) for cartridge in cartridges])
    residual = cheap.diffusion() + (sink * cheap.u - heating) * cheap.v * dx
    error = cheap.u - cheap.field(lambda x: 1 + 0.2 * x[1])
    cheap.steady(residual, error**2 / 2 * cheap.boundary(face)(1), 1e-4)

    fine = Fine.block((1, 1, 0.5), (25, 10, 15)).keeping(lambda x: ~channels(x))
    matrix = fine.diffusion() + fine.mass(film, on=channels)
    model = Linear(matrix, fine.loads(cartridges), fine.sampling(cheap.points))
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(0.0, None))


@register(batch=3, kind="anisotropy")
def steered_laminate() -> Pair:
    """A panel taken as isotropic, against one that conducts five times as well along curved fibres.

    The control is the temperature of six clamps on its edges, as Dirichlet values.
    """
    loss, along, across = 1.5, 5**0.5, 5**-0.5
    clamps = [box((a, a + 0.25), (y, y)) for y in (0, 1) for a in (0.125, 0.625, 1.125)]

    cheap = Cheap((1.5, 1), (24, 14), controls=6)
    cheap.move_control_to_values_on(clamps)
    residual = cheap.diffusion() + cheap.constant(loss) * cheap.u * cheap.v * dx
    cost = cheap.tracking(
        lambda x: 0.6 + 0.3 * x[0] + 0.3 * (x[1] - 0.5) * np.cos(2 * x[0]),
        box((0, 1.5), (0.2, 0.8)),
    )
    cheap.steady(residual, cost, 1e-4)

    fine = Fine.block((1.5, 1), (96, 60))
    angle = 0.9 * np.sin(2.5 * fine.centres[0] + 0.4) + 0.5 * fine.centres[1]
    X, Y = fine.gradient
    fibre = sp.diags_array(np.cos(angle)) @ X + sp.diags_array(np.sin(angle)) @ Y
    matrix = fine.diffusion(across) + fine.product(fibre, along - across, fibre) + fine.mass(loss)
    clamped = np.column_stack([clamp(fine.points) for clamp in clamps]).astype(float)
    held = clamped.sum(axis=1)
    matrix = sp.diags_array(1 - held) @ matrix + sp.diags_array(held)
    return Pair(cheap, Linear(matrix, clamped, fine.sampling(cheap.points)), as_geometry(fine.mesh))


@register(batch=3, kind="mixture rule")
def graded_spreader() -> Pair:
    """A filled polymer whose conductivity follows the rule of mixtures, against Maxwell's formula.

    The control is the filler's share, a field between 0 and 1 in the coefficient. The objective is
    the squared temperature of a sheet that is heated throughout and cooled at a short edge.
    """
    contrast, sink = 10.0, box((0, 0), (0.25, 0.5))

    cheap = Cheap((1, 1), (16, 16), start=0.3)
    conductivity = 1 + cheap.constant(contrast - 1) * cheap.z
    residual = cheap.diffusion(conductivity) - cheap.v * dx
    cheap.steady(residual, cheap.u**2 * dx, 8.0, zero_on=sink)

    def flux(Tx: np.ndarray, Ty: np.ndarray, share: np.ndarray) -> list[np.ndarray]:
        filled = share * (contrast - 1) / (contrast + 1)
        return [(1 + filled) / (1 - filled) * slope for slope in (Tx, Ty)]

    fine = Fine.block((1, 1), (48, 48))
    outputs = [G.T @ sp.diags_array(fine.volumes) for G in fine.gradient]
    conduction = Term(flux, outputs, fine.gradient, [cheap.control_at(fine.centres)])
    model = with_terms(
        [conduction], fine.sampling(cheap.points), load=fine.load(), fixed=sink(fine.points)
    )
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(0.0, 1.0))
