"""Each model is built twice: cheap on a coarse mesh, and with more physics on a mesh of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, ds, dx, grad, inner

import hdsa_dolfinx as hdsa

type Control = np.ndarray | fem.Function


@dataclass
class Model:
    """A problem, with its shape and the space of its state."""

    problem: hdsa.Problem
    shape: hdsa.ShapeControl
    V: fem.FunctionSpace
    bounds: tuple | None = None


@dataclass
class Pair:
    """``high`` gives the true optimum and the scores. ``run`` is all that the loop sees of it."""

    low: Model
    high: Model
    run: Callable


def remeshed(build: Callable[..., Model]) -> Pair:
    """Return the pair whose expensive state is read at the cheap mesh's moved points."""
    low, high = build(accurate=False), build(accurate=True)

    def run(control: Control) -> fem.Function:
        state = high.problem.solve(control)
        with low.shape.moved(control), high.shape.moved(control):
            return hdsa.transfer(state, low.V)

    return Pair(low, high, run)


def rectangle(
    length: float, height: float, cells: tuple[int, int], cell: str = "triangle"
) -> mesh.Mesh:
    """Return a mesh with a corner at the origin."""
    return mesh.create_rectangle(
        MPI.COMM_WORLD, [[0, 0], [length, height]], cells, mesh.CellType[cell]
    )


def thickness(length: float, count: int, centre: float = 0.0) -> list[Callable]:
    """Return motions along y that scale the section by a Bernstein polynomial in x."""

    def motion(k: int, x: np.ndarray) -> np.ndarray:
        t = x[0] / length
        return np.array([0 * t, 2 * (x[1] - centre) * t**k * (1 - t) ** (count - 1 - k)])

    return [partial(motion, k) for k in range(count)]


def fin(accurate: bool) -> Model:
    """A fin of given area sheds a given heat. Missing: radiation, and k(T)."""
    domain = rectangle(1.0, 0.04, (44, 3) if accurate else (30, 2))
    V = fem.functionspace(domain, ("P", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    root = ufl.conditional(x[0] < 1e-9, 1.0, 0.0)
    conductivity, loss = (1 - 0.15 * u, 0.01 * u + 0.004 * u**4) if accurate else (1, 0.01 * u)
    residual = conductivity * inner(grad(u), grad(v)) * dx + ((1 - root) * loss - root) * v * ds
    shape = hdsa.ShapeControl(domain, basis=thickness(1.0, 5, 0.02)[1:])
    area = hdsa.Constraint(1 * dx(domain), 0.028, 0.028)
    problem = hdsa.SteadyProblem(residual, root * u * ds, u, shape, constraints=[area])
    return Model(problem, shape, V, (np.array([-1.7, -2.55, -1.7, -0.425]), 10.0))


def diffuser(accurate: bool) -> Model:
    """A channel should give a speed along its axis. Stokes against Navier-Stokes, Re = 40."""
    domain = rectangle(3.0, 1.0, (21, 7) if accurate else (15, 5))
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    w, x = fem.Function(W), ufl.SpatialCoordinate(domain)
    (u, p), (v, q), U = ufl.split(w), ufl.TestFunctions(W), W.sub(0).collapse()[0]
    inflow = fem.Function(U)
    inflow.interpolate(lambda x: np.array([6 * x[1] * (1 - x[1]), 0 * x[0]]))
    held = fem.locate_dofs_geometrical((W.sub(0), U), lambda x: x[0] * x[1] * (1 - x[1]) < 1e-9)
    residual = inner(grad(u), grad(v)) / 40 - p * div(v) - div(u) * q
    if accurate:
        residual += inner(grad(u) * u, v)
    wanted = 1.5 - 0.4 * ufl.sin(np.pi * x[0] / 3) ** 2
    objective = ufl.exp(-30 * (x[1] - 0.5) ** 2) * (u[0] - wanted) ** 2 + 1e-3 * inner(
        grad(u), grad(u)
    )
    shape = hdsa.ShapeControl(domain, basis=thickness(3.0, 5, 0.5)[1:])
    bcs = [fem.dirichletbc(inflow, held, W.sub(0))]
    problem = hdsa.SteadyProblem(residual * dx(degree=4), objective * dx(degree=4), w, shape, bcs)
    return Model(problem, shape, W, (-3.0, 3.0))


def cantilever(accurate: bool) -> Model:
    """The stiffest beam of given area under a load at its tip. Missing: its weight, and a prop."""
    domain = rectangle(3.0, 1.0, (24, 8) if accurate else (15, 5))
    V = fem.functionspace(domain, ("P", 2, (2,)))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    strain, tip = ufl.sym(grad(u)), ufl.conditional(x[0] > 3 - 1e-9, 1.0, 0.0)
    residual = inner(80 * strain + 60 * ufl.tr(strain) * ufl.Identity(2), grad(v)) * dx
    residual += 0.1 * tip * v[1] * ds
    if accurate:
        residual += (0.1 + 0.8 * u[1]) * v[1] * dx
    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    shape = hdsa.ShapeControl(domain, basis=thickness(3.0, 4, 0.5)[:-1])
    area, bcs = hdsa.Constraint(1 * dx(domain), 3.0, 3.0), [fem.dirichletbc(np.zeros(2), wall, V)]
    problem = hdsa.SteadyProblem(residual, -tip * u[1] * ds, u, shape, bcs, constraints=[area])
    return Model(problem, shape, V)


def quench(accurate: bool) -> Model:
    """A hot block should cool at a given pace. Missing: a draught, and k(T)."""
    domain = rectangle(1.0, 1.0, (18, 18) if accurate else (12, 12))
    V = fem.functionspace(domain, ("P", 1))
    u, old, v, t = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    old.x.array[:] = 1.0
    residual = ((u - old) / 0.1 * v + 0.3 * inner(grad(u), grad(v))) * dx + 0.4 * u * v * ds
    if accurate:
        residual += (0.6 * u.dx(0) * v + 0.2 * u * inner(grad(u), grad(v))) * dx
    shape, x = hdsa.ShapeControl(domain, basis=thickness(1.0, 3)), ufl.SpatialCoordinate(domain)
    cost = (u - ufl.exp(-(1.2 + 0.6 * x[0]) * t)) ** 2 + 0.01 * shape.displacement[1] ** 2
    problem = hdsa.TransientProblem(
        residual,
        state=u,
        old_state=old,
        control=shape,
        times=np.linspace(0, 0.6, 7),
        time=t,
        running_cost=cost * dx(degree=2),
        constraints=[hdsa.Constraint(1 * dx(domain), 1.0, 1.0)],
    )
    return Model(problem, shape, V, (-0.35, 1.0))


def duct(accurate: bool) -> Model:
    """A duct's free roof carries the most flow for its area. Missing: a porous filling."""
    domain = rectangle(1.0, 0.5, (24, 12))
    V = fem.functionspace(domain, ("P", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    residual = inner(grad(u), grad(v)) - 10 * v + (25 * x[0] ** 2 * u * v if accurate else 0)
    roof = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] > 0.5 - 1e-9)
    wall = fem.locate_dofs_topological(
        V, 1, mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > -1)
    )
    shape, bcs = hdsa.ShapeControl(domain, moving=roof, modes=6), [fem.dirichletbc(0.0, wall, V)]
    area = hdsa.Constraint(1 * dx(domain), 0.6, 0.6)
    return Model(
        hdsa.SteadyProblem(residual * dx, -u * dx, u, shape, bcs, constraints=[area]), shape, V
    )


def same_mesh(build: Callable[..., Model]) -> Pair:
    """Return the pair for a free boundary, whose displacements go from one mesh to its twin."""
    low, high = build(accurate=False), build(accurate=True)

    def run(control: Control) -> fem.Function:
        return hdsa.transfer(high.problem.solve(on_mesh_of(high, control)), low.V)

    return Pair(low, high, run)


def on_mesh_of(model: Model, control: Control) -> Control:
    """Return a control for another model of the pair."""
    if isinstance(control, np.ndarray):
        return control
    return hdsa.transfer(control, model.shape.displacement.function_space)


HOT_PLATE_CELLS = 30, 12


def hot_plate(accurate: bool) -> Model:
    """A heated plate's edge should give a temperature. Missing: k(T), and a film that grows."""
    domain = rectangle(1.0, 0.4, HOT_PLATE_CELLS if accurate else (20, 8), "quadrilateral")
    V = fem.functionspace(domain, ("P", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    top, conductivity = ufl.conditional(ufl.FacetNormal(domain)[1] > 0.2, 1.0, 0.0), 1.0
    if accurate:
        conductivity = 1 + 0.6 * u
    residual = (conductivity * inner(grad(u), grad(v)) - 8 * v) * dx(degree=3)
    residual += (2.5 if accurate else 2.0) * top * u * v * ds(degree=3)
    root = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    shape = hdsa.ShapeControl(domain, basis=thickness(1.0, 4))
    cost = (u - 1.3 * ufl.sin(1.9 * x[0])) ** 2 + 0.3 * shape.displacement[1] ** 2
    problem = hdsa.SteadyProblem(
        residual, cost * dx(degree=3), u, shape, [fem.dirichletbc(0.0, root, V)]
    )
    return Model(problem, shape, V, (-0.35, 2.0))


def calculix(folder: str) -> Pair:
    """Return the hot plate, with CalculiX on a layer of bricks in place of the accurate model."""
    (nx, ny), basis = HOT_PLATE_CELLS, thickness(1.0, 4)
    grid = np.mgrid[0 : 1 : 1j * (nx + 1), 0 : 0.4 : 1j * (ny + 1), -0.01:0.01:2j]
    numbers = 1 + np.arange(grid[0].size).reshape(grid[0].shape)
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    bricks = np.stack([numbers[i : nx + i, j : ny + j, k] for k in (0, 1) for i, j in corners], -1)

    def write(control: np.ndarray, folder: Path) -> None:
        x = grid.reshape(3, -1).copy()
        x[:2] += sum(z * motion(x) for z, motion in zip(control, basis, strict=True))
        deck = [
            "*NODE, NSET=NALL",
            *(f"{k}, {a:.10f}, {b:.10f}, {c}" for k, (a, b, c) in enumerate(x.T, 1)),
        ]
        deck += ["*ELEMENT, TYPE=C3D8, ELSET=EALL"]
        deck += [
            ", ".join(map(str, [k, *nodes])) for k, nodes in enumerate(bricks.reshape(-1, 8), 1)
        ]
        deck += ["*MATERIAL, NAME=M", "*CONDUCTIVITY", "1.0, 0.0", "7.0, 10.0"]
        deck += ["*SOLID SECTION, ELSET=EALL, MATERIAL=M"]
        deck += ["*INITIAL CONDITIONS, TYPE=TEMPERATURE", "NALL, 0.0"]
        deck += ["*STEP", "*HEAT TRANSFER, STEADY STATE", "*BOUNDARY"]
        deck += [f"{node}, 11, 11, 0.0" for node in numbers[0].ravel()]
        deck += ["*DFLUX", "EALL, BF, 8.0", "*FILM"]
        deck += [f"{ny * (i + 1)}, F5, 0.0, 2.5" for i in range(nx)]
        Path(folder, "plate.inp").write_text("\n".join([*deck, "*NODE FILE", "NT", "*END STEP\n"]))

    low, high = hot_plate(accurate=False), hot_plate(accurate=True)
    options = {"read": "plate.frd", "field": "NDTEMP", "problem": low.problem, "directory": folder}
    return Pair(low, high, hdsa.ExternalModel(["ccx", "plate"], write=write, **options))


PAIRS = {
    "fin": lambda folder: remeshed(fin),
    "calculix": calculix,
    "duct": lambda folder: same_mesh(duct),
    "diffuser": lambda folder: remeshed(diffuser),
    "quench": lambda folder: remeshed(quench),
    "cantilever": lambda folder: remeshed(cantilever),
}
