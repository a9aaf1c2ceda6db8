"""What the method asks of a low-fidelity model.

All of it follows from Φ(z, w) = J(S̃(z) + w, z), the objective when an offset w is added to the
state. The linear update needs the derivatives of Φ at w = 0, and continuation at other w.
"""

from abc import ABC, abstractmethod

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space, Value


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
    """

    control: Array
    state: Array
    value: float
    gradient: Array
    state_gradient: Array

    @abstractmethod
    def tangent(self, directions: Array) -> Array:
        """Apply S̃_z, from primal controls to primal states."""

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


class Problem(ABC):
    """A low-fidelity optimisation problem: minimise J(S̃(z), z) over the control z."""

    state_space: Space
    control_space: Space

    @abstractmethod
    def initial_control(self) -> Array:
        """Return the column at which ``optimize`` starts by default. Collective."""

    @abstractmethod
    def forward(self, controls: Array) -> Array:
        """Apply S̃ to each column, or raise ``ConvergenceError``. Collective."""

    @abstractmethod
    def cost(self, state: Array, control: Array) -> float:
        """Return J for one column of each. Collective."""

    @abstractmethod
    def linearize(self, control: Array, offset: Array | None = None) -> Linearization:
        """Return the derivatives of Φ at one column z and one column w. Collective."""

    def solve(self, control: Value) -> Value:
        """Return the low-fidelity state S̃(z) as a new object. Collective."""
        state = self.forward(self.control_space.pack([control], "control"))
        return self.state_space.unpack(state[:, 0])

    def objective(self, control: Value, state: Value | None = None) -> float:
        """Return J at a control. Collective.

        Args:
            control: z.
            state: The state at which J is evaluated, such as that of a high-fidelity run. By
                default S̃(z).
        """
        z = self.control_space.pack([control], "control")
        u = self.forward(z) if state is None else self.state_space.pack([state], "state")
        return self.cost(u, z)
