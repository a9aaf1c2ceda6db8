"""``optimize`` against TAO on dolfinx-adjoint's tape, for the Poisson model of the whole job."""

import dolfinx_adjoint
import pyadjoint
import ufl
from job import REGULARIZATION, Model, PlainSolve, Stopwatch, build

import hdsa_dolfinx as hdsa

_SOLVER = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11}
_REDUCTION = 1e-8


def _taped(model: Model) -> pyadjoint.ReducedFunctional:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    V = model.u.function_space
    u, z, target = (dolfinx_adjoint.Function(V) for _ in range(3))
    (given,) = set(model.objective.coefficients()) - {model.u, model.z}
    target.x.array[:] = given.x.array
    trial, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dolfinx_adjoint.LinearProblem(
        ufl.inner(ufl.grad(trial), ufl.grad(v)) * ufl.dx,
        z * v * ufl.dx,
        u=u,
        bcs=[model.bc],
        petsc_options=_SOLVER,
        adjoint_petsc_options=_SOLVER,
        tlm_petsc_options=_SOLVER,
    ).solve()
    cost = dolfinx_adjoint.assemble_scalar(((u - target) ** 2 + REGULARIZATION * z**2) / 2 * ufl.dx)
    control = pyadjoint.Control(z, riesz_map={"riesz_representation": "L2"})
    return pyadjoint.ReducedFunctional(cost, control)


def _compare(cells: int) -> dict[str, float]:
    model, watch = build("poisson", cells), Stopwatch()
    watch("solve", PlainSolve(model))
    ours = model.problem()
    same = hdsa.SteadyProblem(
        model.residual, model.objective, model.u, model.z, [model.bc], petsc_options=_SOLVER
    )
    options = {"tao_type": "nls", "tao_gatol": 0.0, "tao_grtol": 0.0, "tao_gttol": _REDUCTION}
    tao = pyadjoint.TAOSolver(pyadjoint.MinimizationProblem(_taped(model)), options)
    tasks = {"optimize": ours.optimize, "optimize with that KSP": same.optimize, "TAO": tao.solve}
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
