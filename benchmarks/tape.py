"""``optimize`` against TAO on dolfinx-adjoint's tape, for the Poisson model of the whole job."""

from functools import partial

import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from job import REGULARIZATION, Model, PlainSolve, Stopwatch, build
from petsc4py import PETSc

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.shell import set_shell_preconditioner, shell_matrix
from hdsa_dolfinx.spaces.field import FieldSpace

_SOLVER = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11}
_REDUCTION = 1e-8


def _taped(model: Model) -> tuple[pyadjoint.ReducedFunctional, object]:
    """Return the objective, and the PDE, which the tape rebuilds unless it is kept alive."""
    pyadjoint.set_working_tape(pyadjoint.Tape())
    V = model.u.function_space
    u, z, target = (dolfinx_adjoint.Function(V) for _ in range(3))
    (given,) = set(model.objective.coefficients()) - {model.u, model.z}
    target.x.array[:] = given.x.array
    trial, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    pde = dolfinx_adjoint.LinearProblem(
        ufl.inner(ufl.grad(trial), ufl.grad(v)) * ufl.dx,
        z * v * ufl.dx,
        u=u,
        bcs=[model.bc],
        petsc_options=_SOLVER,
        adjoint_petsc_options=_SOLVER,
        tlm_petsc_options=_SOLVER,
    )
    pde.solve()
    cost = dolfinx_adjoint.assemble_scalar(((u - target) ** 2 + REGULARIZATION * z**2) / 2 * ufl.dx)
    control = pyadjoint.Control(z, riesz_map={"riesz_representation": "L2"})
    return pyadjoint.ReducedFunctional(cost, control), pde


def _newton(reduced: pyadjoint.ReducedFunctional, space: FieldSpace) -> fem.Function:
    """Run TAO's Newton method with a line search, whose CG is preconditioned by M⁻¹."""
    control = dolfinx_adjoint.Function(space.V)

    def loaded(values: np.ndarray) -> fem.Function:
        control.x.array[: space.size] = values.ravel()
        control.x.scatter_forward()
        return control

    def evaluate(_: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value = reduced(loaded(x.array_r))
        gradient.array_w[:] = reduced.derivative().x.array[: space.size]
        return float(value)

    def product(direction: np.ndarray) -> np.ndarray:
        return reduced.hessian(loaded(direction)).x.array[: space.size, None].copy()

    hessian = shell_matrix(space.comm, space.size, product)
    x, gradient = hessian.createVecs()
    tao = PETSc.TAO().create(space.comm)
    tao.setType("nls")
    tao.setObjectiveGradient(evaluate, gradient)
    tao.setHessian(lambda *_: None, hessian)
    tao.setTolerances(gatol=0.0, grtol=0.0, gttol=_REDUCTION)
    tao.getKSP().setTolerances(rtol=_REDUCTION / 10)
    set_shell_preconditioner(tao.getKSP().getPC(), space.mass_solve)
    with pyadjoint.stop_annotating():
        tao.solve(x)
    return space.unpack(x.array_r)


def _compare(cells: int) -> dict[str, float]:
    model, watch = build("poisson", cells), Stopwatch()
    watch("solve", PlainSolve(model))
    ours = model.problem()
    same = hdsa.SteadyProblem(
        model.residual, model.objective, model.u, model.z, [model.bc], petsc_options=_SOLVER
    )
    reduced, _pde = _taped(model)
    tao = partial(_newton, reduced, ours.control_space)
    tasks = {"optimize": ours.optimize, "optimize with that KSP": same.optimize, "TAO": tao}
    space, figures = ours.control_space, {}

    def gradient_norm(control: object) -> float:
        gradient = ours.linearize(space.pack([control], "control")).gradient
        return float(space.norms(space.mass_solve(gradient))[0])

    for name, task in tasks.items():
        found = watch(name, task)
        figures[f"{name}: plain solves"] = watch.seconds[name] / watch.seconds["solve"]
        figures[f"{name}: gradient, times 1e12"] = (
            1e12 * gradient_norm(found) / gradient_norm(model.z)
        )
    return figures


def optimize(cells: int) -> dict[str, float]:
    """Return the cost of each optimiser, and the share of the gradient that it leaves."""
    _compare(3)
    return _compare(cells)
