"""Radiation, whose expensive models are integral equations."""

import numpy as np
import scipy.sparse as sp
import ufl
from scipy.spatial.distance import cdist
from ufl import dx

from ..toolkit.cheap import Cheap
from ..toolkit.fine import Fine
from ..toolkit.models import Linear
from ..toolkit.pair import Pair, register
from ..toolkit.pointwise import Term, with_terms
from ..toolkit.shapes import bell, box
from ..toolkit.transfer import as_geometry, grid_interpolation, grid_points


@register(batch=3, kind="nonlocal")
def tube_furnace() -> Pair:
    """A black tube that radiates only to its open ends, against one whose rings see each other.

    The state is the wall's temperature above that of the room. The control is the power of six
    zones, none of them negative.
    """
    conductance, film, emission, room, bore = 0.01, 1.0, 2.0, 0.3, 0.12
    zones = [box((i / 6, (i + 1) / 6)) for i in range(6)]

    def to_ends(x: np.ndarray) -> np.ndarray:
        """Return the view factor from a ring to the two openings."""
        depth = np.array([x[0], 1 - x[0]]) / bore
        return np.sum((depth**2 + 0.5) / np.hypot(depth, 1) - depth, axis=0)

    cheap = Cheap((1,), (150,), controls=6)
    u, ambient = cheap.u, cheap.constant(room)
    radiated = cheap.field(lambda x: emission * to_ends(x)) * ((u + ambient) ** 4 - ambient**4)
    heating = cheap.weighted([cheap.cellwise(zone) for zone in zones])
    residual = cheap.diffusion(conductance)
    residual += (cheap.constant(film) * u + radiated - heating) * cheap.v * dx
    cost = cheap.tracking(lambda x: 0.65 + 0.15 * np.tanh(5 * (x[0] - 0.55)), box((0.1, 0.9)))
    cheap.steady(residual, cost, 1e-5)

    fine = Fine.block((1,), (240,))
    lengths, apart = fine.load(), cdist(fine.points.T, fine.points.T) / bore
    view = (1 - (2 * apart**3 + 3 * apart) / (2 * np.hypot(apart, 1) ** 3)) / bore
    exchange = lengths[:, None] * view * lengths
    net = np.diag(exchange.sum(axis=1) + lengths * to_ends(fine.points)) - exchange
    radiation = Term(
        lambda T: [emission * ((T + room) ** 4 - room**4)],
        [sp.csr_array(net)],
        [sp.eye_array(len(net))],
    )
    model = with_terms(
        [radiation],
        fine.sampling(cheap.points),
        matrix=fine.diffusion(conductance) + fine.mass(film),
        actuators=fine.loads(zones),
    )
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(0.0, None))


@register(batch=3, kind="other equations")
def light_dose() -> Pair:
    """Light in a turbid sheet by the diffusion approximation, against Peierls's integral equation.

    The state is the fluence. The control is the emission, a field that is not negative. The
    expensive model has no mesh to give.
    """
    scattering, absorption, n = 4.0, 3.0, 36
    extinction = scattering + absorption

    cheap = Cheap((1, 1), (18, 18))
    u, v = cheap.u, cheap.v
    residual = cheap.diffusion(1 / (2 * extinction)) + cheap.constant(2 / np.pi) * u * v * ufl.ds
    residual += (cheap.constant(absorption) * u - cheap.z) * v * dx
    lobes = bell((0.35, 0.4), 0.2), bell((0.7, 0.65), 0.16)
    cheap.steady(residual, cheap.tracking(lambda x: lobes[0](x) + 0.7 * lobes[1](x)), 1e-5)

    def arriving(distance: np.ndarray) -> np.ndarray:
        """Return the unscattered fluence from another cell, and none from the same one."""
        r = np.where(distance > 0, distance, np.inf)
        return np.exp(-extinction * r) / (2 * np.pi * r * n**2)

    lines, lattice = (np.arange(n) + 0.5) / n, np.arange(-3 * n, 3 * n + 1) / n
    centres = grid_points(lines)
    kernel = arriving(cdist(centres.T, centres.T))
    # A cell's own share makes the kernel conserve photons in an endless sheet.
    np.fill_diagonal(kernel, 1 / extinction - arriving(np.hypot(*grid_points(lattice))).sum())
    emitted = kernel @ cheap.control_at(centres)
    fluence = np.linalg.solve(np.eye(n**2) - scattering * kernel, emitted)
    model = Linear(sp.eye_array(n**2), fluence, grid_interpolation(lines, cheap.points))
    return Pair(cheap, model, bounds=(0.0, None))
