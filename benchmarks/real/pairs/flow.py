"""Flow in aquifers, ducts, vessels and bearings."""

import numpy as np
import scipy.sparse as sp
import skfem
import ufl
from ufl import dx

from ..toolkit.cheap import Cheap
from ..toolkit.fine import Fine
from ..toolkit.models import Linear, Nonlinear
from ..toolkit.pair import Pair, register
from ..toolkit.pointwise import Quadrature, Term, with_terms
from ..toolkit.shapes import Shape, bell, box, plane, union
from ..toolkit.transfer import as_geometry, grid_interpolation, grid_points, interleaved

WALLS = union(plane(0, 0, 1), plane(1, 0, 1))


@register(batch=1, kind="hidden field")
def leaky_aquifer() -> Pair:
    """Wells beside a river, over a deep aquifer whose head the cheap model holds fixed.

    In finite volumes that aquifer is drawn down too, most of all through a window in the clay. The
    control is eight pumping rates between 0 and 1. The objective is the fourth power of a wetland's
    drawdown, plus a price on what each well falls short of 1.
    """
    leakance, window, n = 8.0, box((0.3, 0.5), (0.1, 0.4)), 50
    sites = [(0.2, 0.3), (0.25, 0.75), (0.4, 0.5), (0.5, 0.85)]
    sites += [(0.55, 0.2), (0.65, 0.45), (0.8, 0.15), (0.88, 0.4)]
    wells = [bell(site, 0.05, unit_integral=True) for site in sites]

    cheap = Cheap((1, 1), (20, 20), controls=8)
    pumping = cheap.weighted([cheap.field(well) for well in wells])
    residual = cheap.diffusion() + (cheap.constant(leakance) * cheap.u - pumping) * cheap.v * dx
    harm = cheap.cellwise(box((0.65, 0.95), (0.6, 0.9))) * cheap.u**4 * dx
    cheap.steady(residual, harm, 2e-3, nominal=1.0, zero_on=plane(0, 0))

    lines = (np.arange(n) + 0.5) / n
    centres, identity = grid_points(lines), sp.eye_array(n)
    faces = n * (sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n))
    closed = sp.kronsum(faces.T @ faces, faces.T @ faces)
    river = sp.kron(sp.diags_array(2.0 * n**2 * (np.arange(n) == 0)), identity)
    clay = sp.diags_array(np.where(window(centres), 10 * leakance, leakance))
    matrix = sp.block_array([[closed + river + clay, -clay], [-clay, 3 * (closed + river) + clay]])
    upper = sp.eye_array(n**2, 2 * n**2)
    actuators = upper.T @ np.column_stack([well(centres) for well in wells])
    model = Linear(matrix, actuators, grid_interpolation(lines, cheap.points) @ upper)
    edges = np.linspace(0, 1, n + 1)
    geometry = as_geometry(skfem.MeshQuad.init_tensor(edges, edges), window)
    return Pair(cheap, model, geometry, bounds=(0.0, 1.0))


@register(batch=2, kind="geometry")
def rounded_duct() -> Pair:
    """Developed flow along a square duct, against one whose corners are rounded.

    The state is the axial velocity. The control is the force of an electromagnetic pump, a field.
    In the corners that the real duct lacks, the velocity is zero.
    """

    def profile(x: np.ndarray) -> np.ndarray:
        X, Y = 2 * x[0] - 1, 2 * x[1] - 1
        return (1 - X**2) * (1 - Y**2) * (1 + 0.5 * X + 0.5 * Y**2)

    cheap = Cheap((1, 1), (20, 20))
    residual = cheap.diffusion() - cheap.z * cheap.v * dx
    cheap.steady(residual, cheap.tracking(profile), 2e-6, zero_on=WALLS)

    square = Fine.block((1, 1), (61, 61))
    offset = square.points - 0.5
    to_superellipse = abs(offset).max(axis=0) / np.linalg.norm(offset, 3, axis=0)
    fine = Fine(skfem.MeshTri(0.5 + offset * to_superellipse, square.mesh.t))
    model = Linear(
        fine.diffusion(),
        fine.source(cheap),
        fine.sampling(cheap.points),
        WALLS(square.points),
    )
    return Pair(cheap, model, as_geometry(fine.mesh))


@register(batch=2, kind="nonlinear law")
def stirred_vessel() -> Pair:
    """Penalised Stokes flow, against Navier-Stokes by differences of the stream function.

    The state is the velocity. The control is the thrust of six jets.
    """
    viscosity, n = 0.008, 36

    def jet(angle: float) -> Shape:
        size = bell((0.5 + 0.27 * np.cos(angle), 0.5 + 0.27 * np.sin(angle)), 0.1)
        return lambda x: np.outer([-np.sin(angle), np.cos(angle)], size(x))

    def swirl(x: np.ndarray) -> np.ndarray:
        """Return the curl of a stream function whose peak is off the centre."""
        (sx, sy), (cx, cy) = np.sin(np.pi * x[:2]), np.cos(np.pi * x[:2])
        lean = 1 + 0.6 * cx
        return 0.6 * np.array(
            [2 * sx**2 * lean * sy * cy, (0.6 * sx**3 - 2 * sx * cx * lean) * sy**2]
        )

    jets = [jet(angle) for angle in np.arange(6) * np.pi / 3 + 0.2]

    cheap = Cheap((1, 1), (7, 7), controls=6, components=2, element=("Lagrange", 2))
    u, v = cheap.u, cheap.v
    thrust = cheap.weighted([cheap.field(j) for j in jets])
    # One quadrature point keeps the penalty from locking.
    penalty = cheap.constant(1e3 * viscosity) * ufl.div(u) * ufl.div(v) * dx(degree=1)
    residual = cheap.diffusion(viscosity) + penalty - ufl.inner(thrust, v) * dx
    cheap.steady(residual, cheap.tracking(swirl), 1e-4, zero_on=WALLS)

    # The unknowns are at the inner nodes. `inner`, `first` and `second` map all nodes to those.
    before, inner, after = (sp.eye_array(n - 1, n + 1, k=k) for k in range(3))
    first, second = n / 2 * (after - before), n**2 * (after - 2 * inner + before)
    X, Y, pad = sp.kron(first, inner), sp.kron(inner, first), sp.kron(inner, inner).T
    # No slip, by Thom's formula for the vorticity on a wall.
    curvature = sp.diags_array(np.r_[2.0, np.ones(n - 1), 2.0]) @ second.T
    vorticity = -(sp.kron(curvature, inner.T) + sp.kron(inner.T, curvature))
    viscous = -viscosity * (sp.kron(second, inner) + sp.kron(inner, second)) @ vorticity
    velocity, slopes = [Y @ pad, -X @ pad], [X @ vorticity, Y @ vorticity]
    carried = list(zip(velocity, slopes, strict=True))
    lines = np.linspace(0, 1, n + 1)
    curls = np.column_stack([X @ f[1] - Y @ f[0] for f in (j(grid_points(lines)) for j in jets)])

    def tangent(U: np.ndarray, z: np.ndarray) -> sp.sparray:
        parts = [sp.diags_array(a @ U) @ b + sp.diags_array(b @ U) @ a for a, b in carried]
        return viscous + sum(parts)

    model = Nonlinear(
        lambda U, z: viscous @ U + sum((a @ U) * (b @ U) for a, b in carried) - curls @ z,
        tangent,
        lambda U, z: -curls,
        interleaved(grid_interpolation(lines, cheap.points) @ pad) @ sp.vstack(velocity),
    )
    return Pair(cheap, model, as_geometry(skfem.MeshQuad.init_tensor(lines, lines)))


@register(batch=3, kind="compressibility")
def air_bearing() -> Pair:
    """A slider by Reynolds's equation for a liquid, against a gas that is compressed and slips.

    The state is the gauge pressure. The control is the depth of six pockets, between 0 and 2, which
    enters as its cube.
    """
    speed, slip = 14.0, 0.3
    pockets = [bell((a, b), 0.16) for a in (0.05, 0.25, 0.45) for b in (0.33, 0.67)]

    def wedge(x: np.ndarray) -> np.ndarray:
        return 1.05 - 0.05 * x[0]

    cheap = Cheap((1, 1), (18, 18), controls=6, start=0.3)
    film = cheap.field(wedge) + cheap.weighted([cheap.field(pocket) for pocket in pockets])
    residual = cheap.diffusion(film**3) - cheap.constant(speed) * film * cheap.v.dx(0) * dx
    cost = cheap.tracking(
        lambda x: (
            0.3
            * np.sin(np.pi * x[0] * (0.5 + 0.5 * x[0]))
            * np.sin(np.pi * x[1])
            * (0.8 + 0.4 * x[1])
        )
    )
    cheap.steady(residual, cost, 3e-4, zero_on=WALLS)

    fine = Fine.block((1, 1), (40, 40))
    cells = Quadrature(skfem.Basis(fine.mesh, skfem.ElementTriP1(), intorder=2))

    def mass_flux(
        p: np.ndarray, px: np.ndarray, py: np.ndarray, depth: np.ndarray
    ) -> list[np.ndarray]:
        h = wedge(cells.points) + depth
        conductance = (1 + p) * h**3 + slip * h**2
        return [conductance * px - speed * (1 + p) * h, conductance * py]

    reynolds = Term(
        mass_flux,
        [cells.against(G) for G in cells.gradient],
        [cells.value, *cells.gradient],
        [np.column_stack([pocket(cells.points) for pocket in pockets])],
    )
    model = with_terms([reynolds], fine.sampling(cheap.points), fixed=WALLS(fine.points))
    return Pair(cheap, model, as_geometry(fine.mesh), bounds=(0.0, 2.0))


@register(batch=3, kind="fractures")
def fractured_field() -> Pair:
    """A reservoir with one upscaled permeability, against rock that three thin fractures cross.

    The fractures are lines within the cells, so the mesh does not show them. The control is the
    rate of seven wells, which may inject or produce.
    """
    transmissivity, edge = 1.5, plane(0, 0)
    fractures = [((0.1, 0.15), (0.7, 0.45)), ((0.45, 0.9), (0.6, 0.2)), ((0.3, 0.7), (0.92, 0.82))]
    sites = [
        (0.2, 0.5),
        (0.25, 0.85),
        (0.4, 0.12),
        (0.45, 0.55),
        (0.7, 0.65),
        (0.85, 0.2),
        (0.88, 0.9),
    ]
    wells = [bell(site, 0.06, unit_integral=True) for site in sites]

    cheap = Cheap((1, 1), (20, 20), controls=7)
    rates = cheap.weighted([cheap.field(well) for well in wells])
    cost = cheap.tracking(lambda x: np.sin(np.pi * x[0] / 2) * (1 + 0.35 * np.cos(np.pi * x[1])))
    cheap.steady(cheap.diffusion(1.6) - rates * cheap.v * dx, cost, 1e-4, zero_on=edge)

    fine = Fine.block((1, 1), (70, 70))
    matrix = fine.diffusion()
    for start, end in fractures:
        along = fine.sampling(np.linspace(start, end, 101).T)
        drops = along[1:] - along[:-1]
        matrix += transmissivity * 100 / np.hypot(*np.subtract(end, start)) * drops.T @ drops
    model = Linear(matrix, fine.loads(wells), fine.sampling(cheap.points), edge(fine.points))
    return Pair(cheap, model, as_geometry(fine.mesh))
