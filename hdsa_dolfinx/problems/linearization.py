"""The derivatives that the method asks of a low-fidelity model.

They follow from Φ(z, w) = J(S̃(z) + w, z), the objective when an offset w is added to the
state. The linear update needs the derivatives of Φ at w = 0, and continuation at other w.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.blocks import Array, runs_of
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.panels import WIDTHS
from hdsa_dolfinx.spaces.base import Space


class Linearization(ABC):
    """The derivatives of Φ at one point. Every method is collective, and maps blocks to blocks.

    It stays valid whatever its problem is asked afterwards. Single vectors are blocks with one
    column. Rows of the state include its Dirichlet dofs, where an offset need not vanish.

    Attributes:
        control: z.
        state: S̃(z), without the offset.
        value: Φ.
        gradient: ∂Φ/∂z, the reduced gradient (dual).
        state_gradient: g = ∂Φ/∂w = ∂J/∂u (dual).
        blocked: Whether a Hessian product with 16 columns costs far less than 16 products.
        constraints: The problem's constraints, each with its own derivatives at this point.
        has_kinks: Whether the gradient may jump.
        is_on_kinks: Whether the optimiser has stopped here on such jumps, and so less exactly.
        warning: What the user must be told if this point is the optimum.
    """

    blocked: bool = False
    constraints: tuple["LinearizedConstraint", ...] = ()
    has_kinks: bool = False
    is_on_kinks: bool = False
    warning: str | None = None
    control: Array
    state: Array
    value: float
    gradient: Array
    state_gradient: Array

    @abstractmethod
    def tangent(self, directions: Array) -> Array:
        """Apply S̃_z, from primal controls to primal states."""

    def tangent_transpose(self, dual: Array) -> Array:
        """Apply S̃_zᵀ, from dual states to dual controls. Only the response prior needs it."""
        raise NotImplementedError(
            f"The response prior needs {type(self).__name__}.tangent_transpose, the adjoint of its "
            "tangent. Without it, use DiscrepancyPrior and update_optimum."
        )

    @abstractmethod
    def hessian(self, directions: Array) -> Array:
        """Apply the full reduced Hessian H = ∂²Φ/∂z², from primal to dual controls."""

    @abstractmethod
    def coupling(self, directions: Array) -> Array:
        """Apply F = ∂²Φ/∂w∂z = J_uu S̃_z + J_uz, from primal controls to dual states."""

    @abstractmethod
    def coupling_transpose(self, states: Array) -> Array:
        """Apply Fᵀ, from primal states to dual controls."""

    @abstractmethod
    def state_hessian(self, states: Array) -> Array:
        """Apply ∂²Φ/∂w² = J_uu, from primal to dual states."""

    @abstractmethod
    def precondition(self, dual: Array) -> Array:
        """Apply a fixed symmetric positive definite stand-in for H⁻¹, of any scale."""

    def batches(self, count: int) -> Iterator[slice]:
        """Split columns into runs whose states are formed at once."""
        return runs_of(WIDTHS[0], count)


class DelegatingLinearization(Linearization):
    """A point that takes from another all that a subclass does not change."""

    def __init__(self, point: Linearization) -> None:
        self._point, self.blocked, self.constraints = point, point.blocked, point.constraints
        self.control, self.state, self.value = point.control, point.state, point.value
        self.gradient, self.state_gradient = point.gradient, point.state_gradient
        self.has_kinks, self.warning = point.has_kinks, point.warning

    def tangent(self, directions: Array) -> Array:
        """Apply S̃_z. Collective."""
        return self._point.tangent(directions)

    def tangent_transpose(self, dual: Array) -> Array:
        """Apply S̃_zᵀ. Collective."""
        return self._point.tangent_transpose(dual)

    def hessian(self, directions: Array) -> Array:
        """Apply H. Collective."""
        return self._point.hessian(directions)

    def coupling(self, directions: Array) -> Array:
        """Apply F. Collective."""
        return self._point.coupling(directions)

    def coupling_transpose(self, states: Array) -> Array:
        """Apply Fᵀ. Collective."""
        return self._point.coupling_transpose(states)

    def state_hessian(self, states: Array) -> Array:
        """Apply J_uu. Collective."""
        return self._point.state_hessian(states)

    def precondition(self, dual: Array) -> Array:
        """Apply the stand-in for H⁻¹. Collective."""
        return self._point.precondition(dual)

    def batches(self, count: int) -> Iterator[slice]:
        """Split columns as the other point does."""
        return self._point.batches(count)


class Relaxation(Protocol):
    """Lets the optimiser approach a sharply curved constraint through easier ones."""

    def advance(self) -> bool:
        """Move on to the next, and say whether it is still a relaxed one. Collective."""

    def end(self) -> None:
        """Return to the constraint itself."""


@dataclass(frozen=True)
class LinearizedConstraint:
    """``lower <= c <= upper``, with the derivatives of c(S̃(z) + w, z) in ``point``."""

    point: Linearization
    lower: float
    upper: float
    # The standard deviations by which a corrected optimum stays clear of the limits.
    margin: float = 0.0
    relaxation: Relaxation | None = None


def wrapped_constraints(
    point: Linearization, wrap: Callable[[Linearization], Linearization]
) -> tuple[LinearizedConstraint, ...]:
    """Return a point's constraints, changed as its objective is by a model that builds on it."""
    return tuple(replace(each, point=wrap(each.point)) for each in point.constraints)


@inexactly(1e-2)
def idle_rows(space: Space, point: Linearization) -> npt.NDArray[np.bool_]:
    """Mark the dofs of the control that affect nothing, to second order. Collective.

    A control that acts on the boundary alone has them inside the domain.
    """
    points = [point, *(each.point for each in point.constraints)]
    idle = np.all([each.gradient == 0 for each in points], axis=0)
    for each in points:
        if space.comm.allreduce(bool(idle.any())):
            idle &= each.hessian(space.white_noise(make_stream_ids(0, "idle rows", 1))) == 0
    return idle


class Differentiable(Protocol):
    """What the optimiser needs of a problem."""

    control_space: Space

    def linearize(self, control: Array, offset: Array | None = None) -> Linearization:
        """Return the derivatives of Φ at one column z and one column w. Collective."""
