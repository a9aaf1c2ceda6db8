"""Electro- and magnetostatics. The state is the voltage, or the magnetic vector potential."""

import numpy as np
import scipy.sparse as sp
import ufl
from scipy.special import ellipe, ellipk
from ufl import dx, grad, inner

from ..toolkit.cheap import Cheap
from ..toolkit.fine import Fine
from ..toolkit.models import Linear, Nonlinear, SecantLaw
from ..toolkit.pair import Pair, register
from ..toolkit.pointwise import Term, with_terms
from ..toolkit.shapes import Shape, bell, box, plane, union
from ..toolkit.transfer import as_geometry

SHIELD = union(plane(0, 0, 1), plane(1, 0, 1))


@register(batch=1, kind="materials")
def laminated_core() -> Pair:
    """A core that the cheap model takes as one anisotropic block, against four iron sheets.

    The control is the current density, a field.
    """
    core, iron, fill = box((0.2, 0.8), (0.3, 0.7)), 0.04, 0.6

    def sheet(x: np.ndarray) -> np.ndarray:
        return core(x) & (abs(x[1] % 0.1 - 0.05) < 0.05 * fill)

    cheap = Cheap((1, 1), (20, 20))
    # The flux across the sheets is -∂u/∂x, and meets iron and air in series.
    in_series, in_parallel = fill * iron + 1 - fill, 1 / (fill / iron + 1 - fill)
    across = cheap.cellwise(lambda x: np.where(core(x), in_series, 1.0))
    along = cheap.cellwise(lambda x: np.where(core(x), in_parallel, 1.0))
    residual = cheap.diffusion(ufl.as_matrix([[across, 0], [0, along]])) - cheap.z * cheap.v * dx
    cost = cheap.tracking(
        lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]) * (0.6 + 0.8 * x[0])
    )
    cheap.steady(residual, cost, 1e-7, zero_on=SHIELD)

    fine = Fine.block((1, 1), (80, 100))
    model = Linear(
        fine.diffusion(lambda x: np.where(sheet(x), iron, 1.0)),
        fine.source(cheap),
        fine.sampling(cheap.points),
        SHIELD(fine.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh, sheet))


@register(batch=1, kind="nonlinear law")
def saturating_yoke() -> Pair:
    """A window-frame magnet whose iron, in the cheap model, never saturates.

    The control is the current in six coils. The objective tracks the flux density in the bore.
    """
    unsaturated, knee = 0.01, 4.0
    outline, window = box((0.1, 0.9), (0.15, 0.85)), box((0.25, 0.75), (0.35, 0.65))
    coils = [box((a, a + 0.1), (b, b + 0.1)) for a in (0.25, 0.65) for b in (0.35, 0.45, 0.55)]

    def yoke(x: np.ndarray) -> np.ndarray:
        return outline(x) & ~window(x)

    cheap = Cheap((1, 1), (20, 20), controls=6)
    density = cheap.weighted([cheap.cellwise(lambda x, c=coil: 100 * c(x)) for coil in coils])
    reluctivity = cheap.cellwise(lambda x: np.where(yoke(x), unsaturated, 1.0))
    cost = cheap.tracking(
        lambda x: np.array([0.8 + 1.5 * (x[0] - 0.5), 0.15 - 1.5 * (x[1] - 0.5)]),
        box((0.4, 0.6), (0.4, 0.6)),
        grad(cheap.u),
    )
    residual = cheap.diffusion(reluctivity) - density * cheap.v * dx
    cheap.steady(residual, cost, 2e-3, zero_on=SHIELD)

    fine = Fine.block((1, 1), (40, 40))
    in_yoke = yoke(fine.centres)

    def saturation(squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rise = (1 - unsaturated) / (squared**2 + knee)
        slope = 2 * knee * squared * rise / (squared**2 + knee)
        return np.where(in_yoke, unsaturated + rise * squared**2, 1.0), in_yoke * slope

    law, currents = SecantLaw(fine.gradient, saturation), 100 * fine.loads(coils)
    model = Nonlinear(
        lambda U, z: law.forces(U) @ fine.volumes - currents @ z,
        lambda U, z: law.tangent(U, fine.volumes),
        lambda U, z: -currents,
        fine.sampling(cheap.points),
        SHIELD(fine.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh, yoke))


@register(batch=1, kind="actuators")
def segmented_trap() -> Pair:
    """An ion trap whose electrodes, in the cheap model, tile its walls.

    The real ones cover 40% of them, with insulator between. The control is eight voltages, within
    ±3.
    """
    ends, penalty = plane(0, 0, 2), 1e4
    centres = [(x, y) for y in (0.0, 1.0) for x in (0.4, 0.8, 1.2, 1.6)]

    def electrodes(width: float) -> list[Shape]:
        return [box((x - width / 2, x + width / 2), (y, y)) for x, y in centres]

    cheap = Cheap((2, 1), (30, 12), controls=8)
    ds, stiff = cheap.boundary(*electrodes(0.4)), cheap.constant(penalty)
    residual = cheap.diffusion()
    for i in range(8):
        residual += stiff * (cheap.u - cheap.z[i]) * cheap.v * ds(i + 1)
    cost = cheap.tracking(
        lambda x: 3 * ((x[0] - 0.95) ** 2 - (x[1] - 0.45) ** 2), box((0.6, 1.4), (0.25, 0.75))
    )
    cheap.steady(residual, cost, 1e-5, zero_on=ends)

    fine = Fine.block((2, 1), (100, 50))
    model = Linear(
        fine.diffusion() + fine.mass(penalty, on=union(*electrodes(0.16))),
        np.column_stack([fine.load(penalty, on=electrode) for electrode in electrodes(0.16)]),
        fine.sampling(cheap.points),
        ends(fine.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(-3.0, 3.0))


@register(batch=2, kind="contact")
def bolted_busbar() -> Pair:
    """A busbar in one piece, against two that conduct across their joint only near two bolts.

    The control is the current of five feeders, between 0 and 1. The objective is the Joule loss,
    plus a price on what each feeder falls short of 1.
    """
    drain, top, far_piece = plane(0, 0), plane(1, 0.6), box((1.25, 3))
    feeders = [bell((centre,), 0.08, unit_integral=True) for centre in (0.4, 0.9, 1.6, 2.1, 2.7)]

    cheap = Cheap((3, 0.6), (36, 8), controls=5)
    current = cheap.weighted([cheap.field(feeder) for feeder in feeders])
    residual = cheap.diffusion() - current * cheap.v * cheap.boundary(top)(1)
    loss = inner(grad(cheap.u), grad(cheap.u)) * dx
    cheap.steady(residual, loss, 40.0, nominal=1.0, zero_on=drain)

    fine = Fine.block((3, 0.6), (180, 36)).parted(far_piece)
    joint = fine.contact(
        lambda x: 2.5 * np.exp(-(((abs(x[1] - 0.3) - 0.15) / 0.06) ** 2)), on=plane(0, 1.25)
    )
    model = Linear(
        fine.diffusion() + joint,
        np.column_stack([fine.load(feeder, on=top) for feeder in feeders]),
        fine.sampling(cheap.points),
        drain(fine.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh, far_piece), bounds=(0.0, 1.0))


@register(batch=3, kind="far field")
def open_solenoid() -> Pair:
    """Coils in an axisymmetric box with no potential on its walls, against loops in free space.

    The expensive model is the Biot-Savart law, and has no mesh. The control is the current in eight
    coils. The objective tracks the potential of a field that rises along the bore.
    """
    lefts, width, inside, depth = np.arange(2, 10) / 6, 1 / 6, 0.5, 1 / 12
    coils = [box((left, left + width), (inside, inside + depth)) for left in lefts]

    cheap = Cheap((2, 1), (24, 12), controls=8)
    u, v, r = cheap.u, cheap.v, ufl.SpatialCoordinate(cheap.mesh)[1]
    density = cheap.weighted([cheap.cellwise(coil) for coil in coils]) / (width * depth)
    residual = (r * inner(grad(u), grad(v)) + u * v / r - r * density * v) * dx
    error = u - cheap.field(lambda x: (0.7 + 0.3 * x[0]) * x[1] / 2)
    cost = cheap.cellwise(box((0.5, 1.5), (0, 1 / 3))) * r * error**2 / 2 * dx
    cheap.steady(residual, cost, 1e-7, zero_on=union(plane(0, 0, 2), plane(1, 0, 1)))

    def loop(position: float, radius: float) -> np.ndarray:
        axial, radial = cheap.points
        reach = np.hypot(radius + radial, axial - position)
        m = np.maximum(4 * radius * radial / reach**2, 1e-3)
        potential = radius * ((2 - m) * ellipk(m) - 2 * ellipe(m)) / (np.pi * m * reach)
        return np.where(radial > 1e-9, potential, 0.0)

    turns = (np.arange(8) + 0.5) / 8
    potentials = [
        np.mean([loop(left + width * a, inside + depth * b) for a in turns for b in turns], axis=0)
        for left in lefts
    ]
    identity = sp.eye_array(cheap.points.shape[1])
    return Pair(cheap, Linear(identity, np.column_stack(potentials), identity))


@register(batch=3, kind="boundary law")
def protected_hull() -> Pair:
    """Cathodic protection with a linear polarisation curve, against a real one and a bare patch.

    The real current levels off where oxygen runs out, and rises again as hydrogen forms. The
    control is the current of five anodes, none of them negative. The hull's potential is tracked.
    """
    hull, bare = box((0.5, 2.5), (1, 1)), box((1.9, 2.2))
    anodes = [bell((x, 0.7), 0.08, unit_integral=True) for x in np.linspace(0.6, 2.4, 5)]

    cheap = Cheap((3, 1), (30, 10), controls=5)
    on_hull = cheap.boundary(hull)(1)
    current = cheap.weighted([cheap.field(anode) for anode in anodes])
    residual = cheap.diffusion() + cheap.u * cheap.v * on_hull - current * cheap.v * dx
    cheap.steady(residual, (cheap.u - 1) ** 2 / 2 * on_hull, 1e-3)

    fine = Fine.block((3, 1), (120, 40))
    exposed = sp.diags_array(fine.load(lambda x: np.where(bare(x), 3.0, 1.0), on=hull))
    polarisation = Term(
        lambda u: [0.47 * np.tanh(2 * u) + 0.02 * np.sinh(3 * u)],
        [exposed],
        [sp.diags_array(1.0 * hull(fine.points))],
    )
    model = with_terms(
        [polarisation],
        fine.sampling(cheap.points),
        matrix=fine.diffusion(),
        actuators=fine.loads(anodes),
    )
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(0.0, None))
