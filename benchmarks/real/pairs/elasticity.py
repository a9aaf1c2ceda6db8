"""Solids and structures. The state is the displacement."""

import numpy as np
import scipy.sparse as sp
import skfem
import ufl
from scipy.spatial import KDTree
from ufl import dx, grad, inner
from ufl.core.expr import Expr

from ..toolkit.cheap import Cheap
from ..toolkit.fine import Coefficient, Fine
from ..toolkit.models import Linear, Nonlinear, SecantLaw
from ..toolkit.pair import Pair, register
from ..toolkit.pointwise import Quadrature, Term, fields, nearest, with_terms
from ..toolkit.shapes import Shape, bell, box, plane, union
from ..toolkit.transfer import as_geometry, interleaved

POISSON = 0.3
# The shear modulus and the bulk modulus in the plane, over Young's modulus.
SHEAR, BULK = 1 / (2 * (1 + POISSON)), 1 / (2 * (1 - POISSON))


def _virtual_work(cheap: Cheap, young: Expr) -> ufl.Form:
    strain = ufl.sym(grad(cheap.u))
    mu, lame = cheap.constant(SHEAR), cheap.constant(BULK - SHEAR)
    stress = young * (2 * mu * strain + lame * ufl.tr(strain) * ufl.Identity(2))
    return inner(stress, ufl.sym(grad(cheap.v))) * dx


def _strains(fine: Fine) -> tuple[sp.sparray, list[sp.sparray]]:
    """Return the operators of the dilatation, and of the two shears."""
    X, Y = fine.gradient
    return sp.hstack([X, Y]), [sp.hstack([X, -Y]), sp.hstack([Y, X])]


def _stiffness(fine: Fine, young: Coefficient) -> sp.sparray:
    dilatation, shears = _strains(fine)
    distortion = sum(fine.product(shear, young, shear) for shear in shears)
    return BULK * fine.product(dilatation, young, dilatation) + SHEAR * distortion


def _upwards(fine: Fine) -> sp.sparray:
    """Return the matrix that makes scalar loads act along y."""
    count = fine.points.shape[1]
    return sp.eye_array(2 * count, count, k=-count)


@register(batch=1, kind="geometry")
def slotted_arm() -> Pair:
    """A cantilever to be bent into a shape. The cheap model lacks its two lightening slots.

    The control is the pressure of six pads on its upper edge. The objective leaves out the cells
    that touch a slot.
    """
    young, root, top = 100.0, plane(0, 0), plane(1, 0.8)
    pads = [bell((centre,), 0.1, unit_integral=True) for centre in np.linspace(0.35, 1.85, 6)]

    def from_slots(x: np.ndarray) -> np.ndarray:
        along = np.minimum(abs(x[0] - 0.55), abs(x[0] - 1.4))
        return np.hypot(np.maximum(along - 0.16, 0), x[1] - 0.37) - 0.11

    cheap = Cheap((2, 0.8), (22, 8), controls=6, components=2)
    pressure = cheap.weighted([cheap.field(pad) for pad in pads])
    residual = _virtual_work(cheap, cheap.constant(young))
    residual -= pressure * cheap.v[1] * cheap.boundary(top)(1)
    cost = cheap.tracking(
        lambda x: 0.1 * np.sin(0.4 * np.pi * x[0]) ** 2, lambda x: from_slots(x) > 0.085, cheap.u[1]
    )
    cheap.steady(residual, cost, 2e-6, zero_on=root)

    fine = Fine.block((2, 0.8), (110, 44)).keeping(lambda x: from_slots(x) > 0)
    model = Linear(
        _stiffness(fine, young),
        _upwards(fine) @ np.column_stack([fine.load(pad, on=top) for pad in pads]),
        interleaved(fine.sampling(cheap.points)),
        np.tile(root(fine.points), 2),
    )
    return Pair(cheap, model, as_geometry(fine.mesh))


@register(batch=2, kind="materials")
def brick_wall() -> Pair:
    """A wall between two piers, with Hill's mean modulus against bricks in soft mortar.

    The control is the load on its upper edge, a field on the boundary.
    """
    brick, mortar, piers, top = 10.0, 0.5, plane(0, 0, 1.5), plane(1, 1)

    def joint(x: np.ndarray) -> np.ndarray:
        course, height = np.divmod(x[1] + 0.1, 0.2)
        return (height < 1 / 30) | ((x[0] + 0.1 + 0.2 * (course % 2)) % 0.4 < 1 / 30)

    def young(x: np.ndarray) -> np.ndarray:
        return np.where(joint(x), mortar, brick)

    fine = Fine.block((1.5, 1), (90, 60))
    moduli = young(fine.centres)
    hill = (moduli.mean() + 1 / np.mean(1 / moduli)) / 2

    cheap = Cheap((1.5, 1), (18, 12), components=2)
    on_top = cheap.boundary(top)(1)
    cheap.move_control_to(on_top)
    residual = _virtual_work(cheap, cheap.constant(hill)) - cheap.z * cheap.v[1] * on_top
    cost = cheap.tracking(
        lambda x: -0.1 * np.sin(np.pi * x[0] / 1.5) * (1 + 0.3 * x[0] * x[1]), of=cheap.u[1]
    )
    cheap.steady(residual, cost, 1e-4, zero_on=piers)

    model = Linear(
        _stiffness(fine, young),
        _upwards(fine) @ fine.source(cheap, on=top),
        interleaved(fine.sampling(cheap.points)),
        np.tile(piers(fine.points), 2),
    )
    return Pair(cheap, model, as_geometry(fine.mesh, joint))


@register(batch=2, kind="nonlinear law")
def yielding_bracket() -> Pair:
    """A bracket sized for stiffness. The cheap model lacks yielding, by Hencky's law.

    The control is the thickness of the web and of the flanges in four bays, between 0.2 and 3. The
    objective is the compliance, plus a price on the thickness.
    """
    young, yield_strain, hardening, root, tip = 100.0, 0.1, 0.1, plane(0, 0), plane(0, 2)

    def zone(bay: int, is_web: bool) -> Shape:
        return lambda x: (x[0] // 0.5 == bay) & ((abs(x[1] - 0.4) < 0.2) == is_web)

    zones = [zone(bay, is_web) for bay in range(4) for is_web in (True, False)]

    cheap = Cheap((2, 0.8), (20, 8), controls=8, components=2, start=1.0)
    thickness = cheap.weighted([cheap.cellwise(z) for z in zones])
    at_tip = cheap.boundary(tip)(1)
    residual = _virtual_work(cheap, cheap.constant(young) * thickness) - cheap.v[1] * at_tip
    cheap.steady(residual, cheap.u[1] * at_tip, 0.15, zero_on=root)

    def secant_shear(squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = 1 + squared / yield_strain**2
        lost = SHEAR * young * (1 - hardening) / np.sqrt(ratio)
        return SHEAR * young * hardening + lost, -lost / (2 * ratio * yield_strain**2)

    fine = Fine.block((2, 0.8), (40, 16))
    dilatation, shears = _strains(fine)
    laws = [
        SecantLaw(shears, secant_shear),
        SecantLaw([dilatation], lambda s: (np.full_like(s, BULK * young), 0 * s)),
    ]
    areas = np.column_stack([fine.volumes * z(fine.centres) for z in zones])
    load = _upwards(fine) @ fine.load(on=tip)
    model = Nonlinear(
        lambda U, z: sum(law.forces(U) @ (areas @ z) for law in laws) - load,
        lambda U, z: sum(law.tangent(U, areas @ z) for law in laws),
        lambda U, z: sum(law.forces(U) @ areas for law in laws),
        interleaved(fine.sampling(cheap.points)),
        np.tile(root(fine.points), 2),
    )
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(0.2, 3.0))


@register(batch=3, kind="large deflection")
def clamped_strip() -> Pair:
    """Timoshenko's linear beam, against a St Venant-Kirchhoff strip that stretches as it bends.

    The state is the deflection and the rotation. The control is the load, a field.
    """
    young, depth, ends = 1e4, 0.1, plane(0, 0, 2)

    cheap = Cheap((2,), (80,), components=2)
    (w, turn), (dw, dturn) = cheap.u, cheap.v
    bending, shearing = (cheap.constant(young * s) for s in (depth**3 / 12, 5 / 6 * SHEAR * depth))
    residual = (bending * turn.dx(0) * dturn.dx(0) - cheap.z * dw) * dx
    # One quadrature point keeps the shear from locking.
    residual += shearing * (w.dx(0) - turn) * (dw.dx(0) - dturn) * dx(degree=1)
    cost = cheap.tracking(
        lambda x: 0.09 * np.sin(np.pi * x[0] / 2) ** 2 * (1 + 0.4 * np.cos(np.pi * x[0] / 2)), of=w
    )
    cheap.steady(residual, cost, 1e-6, zero_on=ends)

    def piola(ux: np.ndarray, uy: np.ndarray, vx: np.ndarray, vy: np.ndarray) -> np.ndarray:
        F, identity = np.array([[1 + ux, uy], [vx, 1 + vy]]), np.eye(2)[:, :, None]
        green = (np.einsum("kiq,kjq->ijq", F, F) - identity) / 2
        stress = young * (2 * SHEAR * green + (BULK - SHEAR) * np.trace(green) * identity)
        return np.einsum("ikq,kjq->ijq", F, stress).reshape(4, -1)

    basis = skfem.Basis(Fine.block((2, depth), (80, 2)).mesh, skfem.ElementTriP2(), intorder=2)
    cells, (U, V) = Quadrature(basis), fields(basis.N, basis.N)
    slopes = [G @ part for part in (U, V) for G in cells.gradient]
    below, middle, above = (
        nearest(basis.doflocs, np.vstack([cheap.points, 0 * cheap.points + y]))
        for y in (0, depth / 2, depth)
    )
    model = with_terms(
        [Term(piola, [cells.against(slope) for slope in slopes], slopes)],
        interleaved(sp.eye_array(81)) @ sp.vstack([middle @ V, (below - above) @ U / depth]),
        actuators=cells.against(cells.value @ V) @ cheap.control_at(cells.points) / depth,
        fixed=np.tile(ends(basis.doflocs), 2),
    )
    return Pair(cheap, model)


@register(batch=3, kind="lattice")
def adaptive_truss() -> Pair:
    """A truss taken as a continuum, against its pin-jointed bars, with some bays left unbraced.

    The control is the free strain of the chords in eight zones, within ±0.05. The expensive model
    has no mesh to give.
    """
    chord, brace, pitch, root = 1.0, 0.35, 0.1, plane(0, 0)
    unbraced = union(box((0.5, 0.8), (0.2, 0.6)), box((1.5, 1.8), (0.3, 0.8)))
    zones = [box((a, a + 0.6), ys) for a in (0, 0.6, 1.2, 1.8) for ys in ((0, 0.199), (0.601, 0.8))]

    cheap = Cheap((2.4, 0.8), (24, 8), controls=8, components=2)
    (ux, uy), (vx, vy) = ((grad(f)[:, 0], grad(f)[:, 1]) for f in (cheap.u, cheap.v))
    free_strain = cheap.weighted([cheap.cellwise(zone) for zone in zones])
    straight = (ux[0] - free_strain) * vx[0] + uy[1] * vy[1]
    diagonal = (ux[0] + uy[1]) * (vx[0] + vy[1]) + (ux[1] + uy[0]) * (vx[1] + vy[0])
    residual = (cheap.constant(chord) * straight + cheap.constant(brace) * diagonal) * dx
    residual += cheap.constant(4e-4) * cheap.v[1] * dx
    cost = cheap.tracking(
        lambda x: np.array([0.008 * x[0] * (0.9 - x[1]), 0.02 * np.sin(1.1 * x[0]) ** 2])
    )
    cheap.steady(residual, cost, 1e-4, zero_on=root)

    joints = np.mgrid[:25, :9].reshape(2, -1) * pitch
    one, other = KDTree(joints.T).query_pairs(1.5 * pitch, output_type="ndarray").T
    spans, middles = joints[:, other] - joints[:, one], (joints[:, other] + joints[:, one]) / 2
    is_brace, is_chord = abs(spans).min(axis=0) > pitch / 2, abs(spans[1]) < pitch / 2
    springs = sp.diags_array(np.where(is_brace, brace * ~unbraced(middles), chord))
    identity = sp.eye_array(joints.shape[1], format="csr")
    directions = spans / np.hypot(*spans)
    stretch = sp.hstack([sp.diags_array(d) @ (identity[other] - identity[one]) for d in directions])
    strokes = np.column_stack([pitch * is_chord * zone(middles) for zone in zones])
    model = Linear(
        stretch.T @ springs @ stretch,
        stretch.T @ springs @ strokes,
        interleaved(nearest(joints, cheap.points)),
        np.tile(root(joints), 2),
        load=np.repeat([0, -4e-4 * 2.4 * 0.8 / joints.shape[1]], joints.shape[1]),
    )
    return Pair(cheap, model, bounds=(-0.05, 0.05))
