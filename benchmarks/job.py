"""A user's whole job, counted in plain solves of their own PDE.

The job is ``optimize``, ``correct_optimum`` after one run and after two, and ``std()``. The
high-fidelity runs are left out.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from measuring import COMM, Stages, lagrange
from petsc4py import PETSc

import hdsa_dolfinx as hdsa

REGULARIZATION = 2e-4


@dataclass
class Model:
    """A distributed source as the control, one clamped face, and a tracking objective."""

    residual: ufl.Form
    missing: ufl.Form
    objective: ufl.Form
    u: fem.Function
    z: fem.Function
    bc: fem.DirichletBC
    symmetric: bool
    steps: int | None

    def problem(self, high_fidelity: bool = False) -> hdsa.SteadyProblem | hdsa.TransientProblem:
        """Return the low-fidelity problem, or the one with the term that it lacks."""
        residual = self.residual + self.missing if high_fidelity else self.residual
        if self.steps is None:
            return hdsa.SteadyProblem(residual, self.objective, self.u, self.z, [self.bc])
        V, old = self.u.function_space, self.u.copy()
        step = fem.Constant(V.mesh, 1.0)
        return hdsa.TransientProblem(
            residual + ufl.inner(self.u - old, ufl.TestFunction(V)) / step * ufl.dx,
            state=self.u,
            old_state=old,
            control=self.z,
            times=np.linspace(0, 1, self.steps + 1),
            running_cost=self.objective,
            step_size=step,
            bcs=[self.bc],
        )


def build(name: str, cells: int, steps: int | None = None) -> Model:
    """Return ``"poisson"``, ``"advection"`` or ``"elasticity"``, in P1 on the unit cube.

    With ``steps``, the model is transient, on the unit square.
    """
    V = lagrange("square" if steps else "cube", cells)
    shape = (3,) if name == "elasticity" else ()
    V = fem.functionspace(V.mesh, ("Lagrange", 1, shape))
    u, z, target, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    bump = np.exp(-10 * ((V.tabulate_dof_coordinates() - 0.6) ** 2).sum(axis=1))
    target.x.array[:] = np.outer(bump, [1.0, 0.5, -0.5] if shape else [1.0]).ravel()
    clamped = fem.locate_dofs_geometrical(V, lambda x: x[V.mesh.topology.dim - 1] < 1e-9)
    bc = fem.dirichletbc(np.zeros(shape), clamped, V)
    if name == "elasticity":
        strain = ufl.sym(ufl.grad(u))
        flux, missing = 2 * strain + 1.5 * ufl.tr(strain) * ufl.Identity(3), 2 * ufl.inner(u, v)
    else:
        flux, missing = ufl.grad(u), 2 * u.dx(0) * v
    operator = ufl.inner(flux, ufl.grad(v))
    if name == "advection":
        operator += (10 * u.dx(2) + 5 * u.dx(1)) * v
    misfit = ufl.inner(u - target, u - target) + REGULARIZATION * ufl.inner(z, z)
    residual = (operator - ufl.inner(z, v)) * ufl.dx
    objective, symmetric = misfit / 2 * ufl.dx, name != "advection"
    return Model(residual, missing * ufl.dx, objective, u, z, bc, symmetric, steps)


class PlainSolve:
    """PETSc's CG, or GMRES with advection, with default GAMG, to 1e-8 and after its set-up."""

    def __init__(self, model: Model) -> None:
        jacobian = fem.form(ufl.derivative(model.residual, model.u))
        matrix = dolfinx.fem.petsc.assemble_matrix(jacobian, [model.bc])
        matrix.assemble()
        self.ksp = PETSc.KSP().create(COMM)
        self.ksp.setOperators(matrix)
        self.ksp.setType("cg" if model.symmetric else "gmres")
        self.ksp.getPC().setType("gamg")
        self.ksp.setTolerances(rtol=1e-8)
        self.ksp.setErrorIfNotConverged(True)
        V = model.u.function_space
        load = ufl.inner(fem.Constant(V.mesh, np.ones(V.value_shape)), ufl.TestFunction(V))
        self._rhs = dolfinx.fem.petsc.assemble_vector(fem.form(load * ufl.dx))
        self._rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        dolfinx.fem.petsc.set_bc(self._rhs, [model.bc])
        self._solution = matrix.createVecRight()
        self()

    def __call__(self) -> None:
        """Solve once."""
        self.ksp.solve(self._rhs, self._solution)


class Stopwatch:
    """The processor time of tasks, on the slowest rank. It is their wall time on idle cores."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    def __call__[T](self, name: str, task: Callable[[], T]) -> T:
        """Run a task, and keep its time under a name."""
        COMM.barrier()
        start = time.process_time()
        result = task()
        self.seconds[name] = max(COMM.allgather(time.process_time() - start))
        return result


def run_job(model: Model, timed: Callable[[str, Callable[[], Any]], Any]) -> Any:
    """Do the job, with each step that counts inside ``timed``. Return the last update."""
    problem = timed("set up", model.problem)
    controls, discrepancies = [timed("optimize", problem.optimize)], []

    def correct() -> Any:
        return hdsa.correct_optimum(problem, hdsa.DiscrepancyData(controls, discrepancies))

    for name in ("first correction", "second correction"):
        space, high = problem.state_space, model.problem(high_fidelity=True)
        states = space.pack([each.solve(controls[-1]) for each in (high, problem)], "states")
        discrepancies.append(space.unpack(states[:, 0] - states[:, 1]))
        del high
        update = None
        update = timed(name, correct)
        controls = [*controls, update.mean]
    timed("std", update.std)
    return update


def whole_job(
    name: str, cells: int, steps: int | None = None, baseline: bool = True
) -> dict[str, Any]:
    """Time the job. A run on a small mesh has compiled its forms and the kernels beforehand."""
    run_job(build(name, 4, steps and 8), Stopwatch())
    hdsa.MaternCovariance(lagrange("cube", 17), 1.0, 0.1).sample(1)
    stages, watch, solves = Stages(), Stopwatch(), Stopwatch()
    model = build(name, cells, steps)
    plain = PlainSolve(model) if baseline else None

    def timed(step: str, task: Callable[[], Any]) -> Any:
        for repeat in range(3 if plain else 0):
            solves(f"{step} {repeat}", plain)
        with stages.measure(step):
            return watch(step, task)

    update = run_job(model, timed)
    return stages.result(steps or update.space.global_size) | {
        "seconds": watch.seconds,
        "solve": median(solves.seconds.values()) if plain else None,
        "terms": [term.name for term in update.terms.used],
    }
