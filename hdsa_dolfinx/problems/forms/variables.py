"""Private stand-ins for the user's states and controls, so that theirs never change."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.factory import space_of
from hdsa_dolfinx.spaces.finite import FiniteSpace

type Control = fem.Function | fem.Constant | Sequence[fem.Constant]


class Variable:
    """A Function with respect to which forms are differentiated. Collective.

    Attributes:
        name: Its name in error messages.
        space: The layout of its blocks.
        function: What stands in the private forms.
        substitutions: The expression that replaces each of the user's symbols.
    """

    def __init__(self, symbol: fem.Function, mesh: dolfinx.mesh.Mesh, name: str) -> None:
        self.name = name
        self.space: Space = space_of(symbol, mesh.comm, name)
        self.function = fem.Function.copy(symbol)
        self.substitutions = {symbol: self.function}

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh of the stand-in."""
        return self.function.function_space.mesh

    def current(self) -> Array:
        """Return what the user's symbol holds now, as a column. Collective."""
        return self.space.pack(list(self.substitutions), self.name)

    def expression(self) -> ufl.core.expr.Expr:
        """Return the user's symbols, in the shape of the stand-in."""
        return next(iter(self.substitutions))

    def load(self, column: Array) -> None:
        """Give the stand-in a value. Collective."""
        self.function.x.array[: self.space.size] = column[:, 0]
        self.function.x.scatter_forward()

    def rows(self, owned: Array) -> Array:
        """Turn the owned entries of an assembled vector into a column. Collective."""
        return owned[:, None].copy()


class ConstantVariable(Variable):
    """Constants, laid end to end in a Real Function, which UFL can differentiate. Collective."""

    def __init__(self, constants: list[fem.Constant], mesh: dolfinx.mesh.Mesh, name: str) -> None:
        if len(set(constants)) < len(constants):
            raise ValueError(f"{name} lists the same Constant twice")
        length = sum(constant.value.size for constant in constants)
        element = basix.ufl.real_element(mesh.basix_cell(), value_shape=(length,))
        self.name = name
        self.space = FiniteSpace(mesh.comm, length)
        self.function = fem.Function(fem.functionspace(mesh, element))
        entries = iter(self.function)
        self.substitutions = {c: _take(entries, c.ufl_shape) for c in constants}

    def current(self) -> Array:
        """Return what the user's Constants hold now, as a column. Collective."""
        values = np.concatenate([constant.value.ravel() for constant in self.substitutions])
        return self.space.pack([values], self.name)

    def expression(self) -> ufl.core.expr.Expr:
        """Return the entries of the user's Constants, as one vector."""
        return ufl.as_vector([c[i] for c in self.substitutions for i in np.ndindex(c.ufl_shape)])

    def load(self, column: Array) -> None:
        """Give the stand-in a value. Collective."""
        array = self.function.x.array
        array[:] = self.space.unpack(column[:, 0])[: len(array)]

    def rows(self, owned: Array) -> Array:
        """Move an assembled vector to the rank that owns finite vectors. Collective."""
        return np.concatenate(self.space.comm.allgather(owned))[: self.space.size, None]


def state_variable(symbol: Any, name: str = "state") -> Variable:
    """Return the stand-in for a state. Collective."""
    if not isinstance(symbol, fem.Function):
        raise ValueError(
            f"{name} must be one dolfinx.fem.Function, not {type(symbol).__name__}. "
            "Put several fields in a mixed space."
        )
    return Variable(symbol, symbol.function_space.mesh, name)


def control_variable(symbol: Any, state: Variable, name: str = "control") -> Variable:
    """Return the stand-in for a Function, a Constant or a list of Constants. Collective."""
    if isinstance(symbol, fem.Function):
        return Variable(symbol, state.mesh, name)
    constants = list(symbol) if isinstance(symbol, list | tuple) else [symbol]
    if not constants or not all(isinstance(constant, fem.Constant) for constant in constants):
        raise ValueError(
            f"{name} must be a dolfinx.fem.Function, a Constant or a list of Constants, "
            f"not {type(symbol).__name__}. Put several fields in a mixed space."
        )
    return ConstantVariable(constants, state.mesh, name)


def _take(entries: Any, shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    """Arrange the next entries as a tensor."""
    if not shape:
        return next(entries)
    return ufl.as_tensor([_take(entries, shape[1:]) for _ in range(shape[0])])
