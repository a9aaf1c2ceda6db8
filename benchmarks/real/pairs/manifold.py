"""A flow with three outlets, whose flow rates may be the only data."""

import numpy as np
import scipy.sparse as sp
import skfem
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from ufl import div, dx, grad, inner

from ..toolkit.cheap import Cheap
from ..toolkit.fine import Fine
from ..toolkit.pair import Pair, Readings, register
from ..toolkit.pointwise import Quadrature, Term, fields, nearest, with_terms
from ..toolkit.shapes import box, plane, union
from ..toolkit.transfer import as_geometry

VISCOSITY, PRESSURE, HEIGHT, BRANCH_END = 0.02, 2.0, 0.6, 1.0
SPANS = [(0.5, 1.0), (1.5, 2.0), (2.5, 3.0)]
INLET = plane(0, 0)


@register(batch=3, kind="readings")
def three_outlets() -> Pair:
    """A header by Stokes's equations, against Navier-Stokes in the header and its three branches.

    The state is the velocity and the pressure, in one mixed space. The control is the resistance of
    the valve on each outlet, between 0.2 and 10. The objective tracks the three flow rates, which
    are also the pair's readings.
    """
    taylor_hood = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    cheap = Cheap((3, HEIGHT), (12, 3), controls=3, element=mixed_element(taylor_hood), start=2.0)
    (u, p), (v, q) = ufl.split(cheap.u), ufl.split(cheap.v)
    ds = cheap.boundary(*(box(span, (HEIGHT, HEIGHT)) for span in SPANS), INLET)
    residual = (cheap.constant(VISCOSITY) * inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx
    residual -= cheap.constant(PRESSURE) * v[0] * ds(4)
    for i in range(3):
        residual += cheap.z[i] * u[1] * v[1] * ds(i + 1)
    rates = [u[1] * ds(i + 1) for i in range(3)]

    bcs, picks = [], []
    parts = [cheap.V.sub(0).sub(0), cheap.V.sub(0).sub(1), cheap.V.sub(1)]
    for axis, part in enumerate(parts):
        space, dofs = part.collapse()
        dofs, points = np.ravel(dofs), space.tabulate_dof_coordinates()[:, :2].T
        picks.append((sp.eye_array(len(cheap.u.x.array), format="csr")[dofs].T, points))
        if axis < 2:
            held = np.sort(dofs[_held(points, axis, HEIGHT)]).astype(np.int32)
            bcs.append(fem.dirichletbc(cheap.constant(0), held, part))
    cheap.matching(residual, rates, [0.25, 0.2, 0.15], 1e-5, nominal=2.0, bcs=bcs)

    branches = [box(span) for span in SPANS]
    fine = Fine.block((3, BRANCH_END), (36, 15)).keeping(union(box((0, 3), (0, HEIGHT)), *branches))
    velocity = skfem.Basis(fine.mesh, skfem.ElementTriP2(), intorder=4)
    pressure = velocity.with_element(skfem.ElementTriP1())
    U, V, P = unknowns = fields(velocity.N, velocity.N, pressure.N)
    cells = Quadrature(velocity)
    X, Y = cells.gradient
    viscous = VISCOSITY * (cells.against(X) @ X + cells.against(Y) @ Y)
    divergence = P.T @ cells.against(Quadrature(pressure).value) @ (X @ U + Y @ V)
    inertia = Term(
        lambda u, ux, uy, v, vx, vy: (u * ux + v * uy, u * vx + v * vy),
        [cells.against(cells.value @ part) for part in (U, V)],
        [operator @ part for part in (U, V) for operator in (cells.value, X, Y)],
    )
    inlet, ends = (
        Quadrature(velocity.boundary(fine.mesh.facets_satisfying(side)))
        for side in (INLET, plane(1, BRANCH_END))
    )
    which = np.column_stack([branch(ends.points) for branch in branches]).astype(float)
    outflow = ends.against(ends.value @ V)
    valves = Term(lambda v, resistance: [resistance * v], [outflow], [ends.value @ V], [which])
    nodes = [velocity.doflocs, velocity.doflocs, pressure.doflocs]
    walls = [_held(velocity.doflocs, axis, BRANCH_END) for axis in range(2)]
    nodal = sum(
        place @ nearest(own, points) @ part
        for (place, points), own, part in zip(picks, nodes, unknowns, strict=True)
    )
    # Nodal values alone miss the flow rates by 3%, so the outlets' free dofs make up the rest.
    meters, rows = (outflow @ which).T, cheap.objective.rows
    movable = rows.copy()
    movable[:, np.concatenate([bc.dof_indices()[0] for bc in bcs])] = 0
    mending = sp.csr_array(np.linalg.solve(rows @ movable.T, movable).T)
    model = with_terms(
        [inertia, valves],
        nodal + mending @ sp.csr_array(meters - rows @ nodal),
        matrix=U.T @ viscous @ U + V.T @ viscous @ V - divergence - divergence.T,
        load=PRESSURE * inlet.against(inlet.value @ U).sum(axis=1),
        fixed=np.concatenate([*walls, np.zeros(pressure.N, bool)]),
    )
    readings = Readings(rates, lambda z: meters @ model.unknowns(z))
    return Pair(cheap, model, as_geometry(fine.mesh), (0.2, 10.0), readings)


def _held(x: np.ndarray, axis: int, top: float) -> np.ndarray:
    """Return where a component of the velocity is zero: on walls, and along each opening."""
    across_branch = np.any([(a + 1e-6 < x[0]) & (x[0] < b - 1e-6) for a, b in SPANS], axis=0)
    wall = plane(1, 0)(x) | plane(0, 3)(x) | ((x[1] > HEIGHT - 1e-6) & ~across_branch)
    return wall | (plane(1, top)(x), INLET(x))[axis]
