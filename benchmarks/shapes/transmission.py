"""The transmission problem of cashocs' space mapping (Blauth, arXiv:2208.05747).

-∇·(α∇u) + 100u³ = f against the same without u³, with α = f = 10 in an inclusion and 1 outside.
The inclusion starts as a circle, and the target is the state of a turned ellipse.

The target is fixed in space, so the objective has a least-squares fit of it as an expression. The
scores are taken against the target itself, which has a mesh of its own.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import hdsa_dolfinx as hdsa

SIZE, AXES, ANGLE = 0.015, (0.3, 0.15), np.pi / 6
# The first and the sixth objective that Blauth reports.
PUBLISHED = 8.44e-5, 1.05e-8


class Inclusion:
    """The unit square with an elliptic inclusion at its centre, and both models on it."""

    def __init__(self, axes: tuple[float, float]) -> None:
        import gmsh
        from dolfinx.io.gmsh import model_to_mesh

        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", SIZE)
        occ = gmsh.model.occ
        disc = [(2, occ.addDisk(0.5, 0.5, 0, *axes))]
        occ.rotate(disc, 0.5, 0.5, 0, 0, 0, 1, ANGLE)
        _, (whole, (inside,)) = occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], disc)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [inside[1]], 1)
        gmsh.model.addPhysicalGroup(2, [each[1] for each in whole if each != inside], 2)
        gmsh.model.addPhysicalGroup(1, [abs(k) for _, k in gmsh.model.getBoundary([inside])], 1)
        gmsh.model.mesh.generate(2)
        data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
        gmsh.finalize()
        self.mesh, self.V = data.mesh, fem.functionspace(data.mesh, ("P", 1))
        self.shape = hdsa.ShapeControl(self.mesh, moving=data.facet_tags.find(1))
        self.u, v = fem.Function(self.V), ufl.TestFunction(self.V)
        alpha = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        alpha.x.array[:] = 1.0
        alpha.x.array[data.cell_tags.find(1)] = 10.0
        rim = fem.locate_dofs_topological(
            self.V, 1, mesh.exterior_facet_indices(self.mesh.topology)
        )
        self._bcs = [fem.dirichletbc(0.0, rim, self.V)]
        self._linear = alpha * (inner(grad(self.u), grad(v)) - v) * dx
        self._cubic = 100 * self.u**3 * v * dx

    def problem(self, objective: ufl.Form, accurate: bool) -> hdsa.SteadyProblem:
        """Return one of the models."""
        residual = self._linear + self._cubic if accurate else self._linear
        return hdsa.SteadyProblem(residual, objective, self.u, self.shape, self._bcs)


def features(x: Any, maximum: Callable) -> list[Any]:
    """Return functions that vanish on the square's edge, and have a kink on the ellipse."""
    a, b = 2 * x[0] - 1, 2 * x[1] - 1
    along, across = np.cos(ANGLE) * a + np.sin(ANGLE) * b, np.cos(ANGLE) * b - np.sin(ANGLE) * a
    radius = maximum((along / AXES[0]) ** 2 / 4 + (across / AXES[1]) ** 2 / 4, 1.0) ** -0.5
    even = [a**i * b ** (n - i) for n in (0, 2, 4, 6) for i in range(n + 1)]
    return [(1 - a**2) * (1 - b**2) * radius**k * term for k in range(5) for term in even]


def compare(runs: int) -> None:
    """Print the objective of each run."""
    goal, start = Inclusion(AXES), Inclusion((0.2, 0.2))
    target = goal.problem(goal.u * dx, accurate=True).solve(goal.shape.displacement)
    table = np.column_stack(features(goal.V.tabulate_dof_coordinates().T, np.maximum))
    weights = np.linalg.lstsq(table, target.x.array, rcond=1e-7)[0]
    print(f"The fit misses the target by {np.std(table @ weights - target.x.array):.2g} (rms)")
    terms = features(ufl.SpatialCoordinate(start.mesh), ufl.max_value)
    fitted = ufl.dot(fem.Constant(start.mesh, weights), ufl.as_vector(terms))
    objective = (start.u - fitted) ** 2 / 2 * dx(degree=2)
    low, high = (start.problem(objective, accurate) for accurate in (False, True))
    found = []

    def run(control: fem.Function) -> fem.Function:
        state = high.solve(control)
        with start.shape.moved(control):
            misfit = (state - hdsa.transfer(target, start.V)) ** 2 / 2 * dx
            found.append(fem.assemble_scalar(fem.form(misfit)))
        print(f"Run {len(found)}: J = {found[-1]:.3g}", flush=True)
        return state

    hdsa.optimize_high_fidelity(low, run, runs, rtol=0.0)
    print(f"{len(found)} runs leave {min(found) / found[0]:.2g} of the first objective.", end=" ")
    print(f"Six of cashocs' leave {PUBLISHED[1] / PUBLISHED[0]:.2g}.")
