"""The linear update from one run and one adjoint solve of the high-fidelity model."""

from collections.abc import Callable

import numpy as np

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, column_dots
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.prior import Prior
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds, Limits
from hdsa_dolfinx.problems.optimization.lagrangian import as_lagrangian
from hdsa_dolfinx.problems.routines import pack_dual
from hdsa_dolfinx.problems.user_code import UserCode
from hdsa_dolfinx.spaces.base import Value


class _Known(Prior):
    """An affine δ with the value d at z̃, and a slope A of which Aᵀg is right."""

    def __init__(self, data: DiscrepancyData, dual: Array, slope: Array) -> None:
        super().__init__(data, data.optimum, data.control_space)
        square = column_dots(data.comm, dual, dual)[0]
        self.coefficients = np.hstack([data.discrepancies.array, dual / (square or 1.0)])
        self.weight_gradients = np.hstack([self.weight_gradients, slope])
        self.origin_weights = np.array([1.0, 0.0])

    def features(self, changes: Array) -> Array:
        return np.zeros(changes.shape)

    def features_transpose(self, features: Array) -> Array:
        return np.zeros(features.shape)


@event("Update", "Updating the optimum")
def update_with_adjoint(
    problem: Problem,
    optimum: Value,
    state: Value,
    adjoint: Callable[[Value], Value],
    *,
    bounds: Limits | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "hdsa_hessian_",
) -> Value:
    """Return z̃ - H⁻¹ (Fᵀ d + S_zᵀ g - S̃_zᵀ g), which needs no prior. Collective.

    It is the linear update with the exact discrepancy, so it has no band, and it is not meant to
    be repeated. To converge to the true optimum, give the loop true gradients.

    Args:
        problem: The low-fidelity problem.
        optimum: Its optimum z̃.
        state: The high-fidelity state S(z̃).
        adjoint: Takes a dual state g on every rank, and returns the dual control S_zᵀ g at z̃. It
            is called once, with ∂J/∂u at the low-fidelity state.
        bounds: ``(lower, upper)``, each ``None``, a number or a value of the control's kind.
        petsc_options: Options for the Hessian's KSP.
        petsc_options_prefix: The prefix under which options are read from PETSc's database.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a problem, such as SteadyProblem, not {type(problem).__name__}")
    if not callable(adjoint):
        raise TypeError(f"adjoint must be callable, not {type(adjoint).__name__}")
    states, controls = problem.state_space, problem.control_space
    limits, high = Bounds.parse(controls, bounds), states.pack([state], "state")
    point = problem.linearize(controls.pack([optimum], "optimum"))
    data = DiscrepancyData([optimum], [states.unpack((high - point.state)[:, 0])], center=False)
    point = as_lagrangian(controls, point, limits)
    dual = point.state_gradient
    returned = UserCode(states.comm, adjoint)(states.unpack(dual[:, 0]))
    slope = pack_dual(controls, returned, "The result of adjoint") - point.tangent_transpose(dual)
    known = _Known(data.for_problem(problem), dual, slope)
    options = SolverOptions(petsc_options, petsc_options_prefix)
    return OptimumUpdate(problem, known, "linear", limits, None, options).mean
