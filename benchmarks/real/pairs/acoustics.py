"""Sound at one frequency. The state is the pressure's real and imaginary part."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import ufl
from ufl import dx, grad, inner
from ufl.core.expr import Expr

from ..toolkit.cheap import Cheap
from ..toolkit.fine import Fine
from ..toolkit.models import Linear
from ..toolkit.pair import Pair, register
from ..toolkit.shapes import Shape, bell, box, everywhere, plane, union
from ..toolkit.transfer import as_geometry, interleaved


def _helmholtz(cheap: Cheap, k: float, admittance: float, area: Expr | int = 1) -> ufl.Form:
    u, v = cheap.u, cheap.v
    inside = inner(grad(u), grad(v)) - cheap.constant(k**2) * inner(u, v)
    absorbed = cheap.constant(k * admittance) * (u[0] * v[1] - u[1] * v[0])
    return area * inside * dx + area * absorbed * ufl.ds


def _driven(cheap: Cheap, speakers: Sequence[Shape]) -> Expr:
    """Return the source whose amplitudes are the control, with the real parts first."""
    shapes = [cheap.field(speaker) for speaker in speakers]
    return cheap.weighted([shape * cheap.v[part] for part in range(2) for shape in shapes])


def _fine_helmholtz(fine: Fine, k: float, admittance: float) -> sp.sparray:
    return fine.diffusion() - fine.mass(k**2) + 1j * fine.mass(k * admittance, on=everywhere)


def _as_real(matrix: np.ndarray | sp.sparray) -> sp.sparray:
    """Return a complex matrix as one that acts on the real parts and then the imaginary ones."""
    matrix = sp.csr_array(matrix)
    return sp.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr")


def _silence(x: np.ndarray) -> np.ndarray:
    return np.zeros((2, x.shape[1]))


@register(batch=1, kind="dimension")
def active_muffler() -> Pair:
    """A muffler by Webster's plane waves, against an axisymmetric one with its higher modes.

    Noise enters at one end, and is to be cancelled on the axis from the chamber on. The control is
    a source along the pipe, a field in one phase.
    """
    k, pipe, wide, chamber = 10.0, 0.1, 0.3, box((0.8, 1.3))

    cheap = Cheap((2,), (160,), components=2)
    area = cheap.cellwise(lambda x: np.where(chamber(x), (wide / pipe) ** 2, 1.0))
    noise = cheap.constant(2 * k) * cheap.v[1] * cheap.boundary(plane(0, 0))(1)
    residual = _helmholtz(cheap, k, 1.0, area) - noise - cheap.z * cheap.v[0] * dx
    cheap.steady(residual, cheap.tracking(_silence, box((0.8, 2))), 1e-6)

    def weight(x: np.ndarray) -> np.ndarray:
        return 2 * x[1] / pipe**2

    bore = box((0, 2), (0, pipe))
    fine = Fine.block((2, wide), (200, 30)).keeping(union(bore, chamber))
    matrix = fine.diffusion(weight) - k**2 * fine.mass(weight)
    matrix = matrix + 1j * k * fine.mass(weight, on=plane(0, 0, 2))
    source = fine.source(cheap, lambda x: bore(x) * weight(x))
    model = Linear(
        _as_real(matrix),
        sp.vstack([source, 0 * source]),
        interleaved(fine.sampling(np.vstack([cheap.points, 0 * cheap.points]))),
        load=np.kron([0, 2 * k], fine.load(weight, on=plane(0, 0))),
    )
    return Pair(cheap, model)


@register(batch=2, kind="resolution")
def listening_room() -> Pair:
    """A room with seven cells to the wavelength, whose waves run too fast, against forty.

    The control is the complex amplitude of five loudspeakers, which are to make a plane wave.
    """
    k, admittance = 11.0, 0.3
    places = [(0.15, 0.2), (0.15, 0.5), (0.15, 0.8), (1.05, 0.3), (1.05, 0.7)]
    speakers = [bell(place, 0.07, unit_integral=True) for place in places]

    def wave(x: np.ndarray) -> np.ndarray:
        phase = k * (np.cos(0.2) * x[0] + np.sin(0.2) * x[1])
        return np.array([np.cos(phase), -np.sin(phase)])

    cheap = Cheap((1.2, 1), (15, 13), controls=10, components=2)
    residual = _helmholtz(cheap, k, admittance) - _driven(cheap, speakers) * dx
    cheap.steady(residual, cheap.tracking(wave, box((0.4, 0.8), (0.3, 0.7))), 1e-5)

    fine = Fine.block((1.2, 1), (84, 70))
    model = Linear(
        _as_real(_fine_helmholtz(fine, k, admittance)),
        _as_real(fine.loads(speakers)),
        interleaved(fine.sampling(cheap.points)),
    )
    return Pair(cheap, model, as_geometry(fine.mesh))


@register(batch=2, kind="actuators")
def quiet_cabin() -> Pair:
    """Noise cancelled by loudspeakers that, in the cheap model, move exactly as they are told.

    The real cones yield to the pressure on them, and their amplifiers lag, each by its own phase.
    The control is the complex amplitude of three.
    """
    k, admittance, mobility, lags = 4.5, 0.15, 0.5 + 0.3j, np.array([0.15, 0.3, 0.2])
    engine = bell((0.15, 0.25), 0.1, unit_integral=True)
    cones = [bell(place, 0.09) for place in [(0.6, 1.0), (1.6, 0.6), (1.0, 0.0)]]

    cheap = Cheap((1.6, 1), (18, 11), controls=6, components=2)
    residual = _helmholtz(cheap, k, admittance) - cheap.field(engine) * cheap.v[0] * dx
    residual -= _driven(cheap, cones) * ufl.ds
    cheap.steady(residual, cheap.tracking(_silence, box((0.8, 1.4), (0.45, 0.9))), 1e-5)

    fine = Fine.block((1.6, 1), (80, 50))
    faces = np.column_stack([fine.load(cone, on=everywhere) for cone in cones])
    # Dropping the Gaussians' far tails keeps the coupling sparse.
    near = sp.csr_array(np.where(faces > 1e-8, faces, 0))
    yielding = 1j * k * mobility * near @ sp.diags_array(1 / faces.sum(axis=0)) @ near.T
    model = Linear(
        _as_real(_fine_helmholtz(fine, k, admittance) + yielding),
        _as_real(faces * np.exp(-1j * lags)),
        interleaved(fine.sampling(cheap.points)),
        load=np.kron([1, 0], fine.load(engine)),
    )
    return Pair(cheap, model, as_geometry(fine.mesh))
