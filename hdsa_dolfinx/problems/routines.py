"""The user's callbacks, as functions of columns whose results are checked."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError, collective_errors, require
from hdsa_dolfinx.linalg.blocks import Array, everywhere
from hdsa_dolfinx.problems.user_code import UserCode
from hdsa_dolfinx.spaces.base import Space, Value


class Routines:
    """The callbacks of a ``CallbackProblem``, by name. Every method is collective."""

    def __init__(self, states: Space, controls: Space, **callbacks: Callable[..., Any]) -> None:
        for name, callback in callbacks.items():
            if not callable(callback):
                raise ValueError(f"{name} must be callable, not {type(callback).__name__}")
        self._states, self._controls, self._comm = states, controls, states.comm
        self._code = {name: UserCode(self._comm, callback) for name, callback in callbacks.items()}
        self._solved_at: Array | None = None

    def __contains__(self, name: str) -> bool:
        return name in self._code

    def solve(self, z: Array) -> Array:
        """Return S̃(z)."""
        self._solved_at = None
        state = _column(self._states, self._code["solve"](self._control(z)), "solve")
        self._solved_at = z.copy()
        return state

    def objective(self, u: Array, z: Array) -> float:
        """Return J."""
        value = self._code["objective"](self._state(u), self._control(z))
        message = f"objective must return a real number, not {type(value).__name__}"
        require(self._comm, isinstance(value, numbers.Real), message)
        values = self._comm.allgather(float(value))
        if not np.allclose(values, values[0], rtol=1e-12, atol=0, equal_nan=True):
            raise ValueError(
                "objective returned different values on different ranks: sum them with "
                "comm.allreduce"
            )
        return values[0]

    def objective_gradient(self, u: Array, z: Array) -> tuple[Array, Array]:
        """Return ∂J/∂u and ∂J/∂z."""
        return self._pair("objective_gradient", self._state(u), self._control(z))

    def objective_hessian(self, u: Array, z: Array, du: Array, dz: Array) -> tuple[Array, Array]:
        """Return their changes along (du, dz)."""
        point = self._state(u), self._control(z)
        return self._pair("objective_hessian", *point, self._state(du), self._control(dz))

    def linearized(self, name: str, u: Array, z: Array, column: Array) -> Array:
        """Call ``adjoint``, ``tangent`` or ``hessian``, after ``solve`` if that was elsewhere."""
        here = self._solved_at is not None and np.array_equal(self._solved_at, z)
        if not everywhere(self._comm, here):
            self.solve(z)
        argument = self._state(column) if name == "adjoint" else self._control(column)
        result = self._code[name](self._state(u), self._control(z), argument)
        return _column(self._states if name == "tangent" else self._controls, result, name)

    def precondition(self, dual: Array) -> Array:
        """Apply the user's preconditioner."""
        result = self._code["precondition"](self._control(dual))
        return _column(self._controls, result, "precondition")

    def _pair(self, name: str, *arguments: Value) -> tuple[Array, Array]:
        result = self._code[name](*arguments)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        require(self._comm, is_pair, f"{name} must return a pair: for the state, and the control")
        return _column(self._states, result[0], name), _column(self._controls, result[1], name)

    def _state(self, column: Array) -> Value:
        return self._states.unpack(column[:, 0])

    def _control(self, column: Array) -> Value:
        return self._controls.unpack(column[:, 0])


def _column(space: Space, value: Any, callback: str) -> Array:
    """Copy a result. NaN counts as a failed solve, from which the optimiser can step back."""
    name = f"The result of {callback}"
    with collective_errors(space.comm):
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            _require_finite(value, name)
        rows = _rows(space, value, name)
        _require_finite(rows, name)
    return np.array(rows, dtype=np.float64)[:, None]


def pack_dual(space: Space, value: Any, name: str) -> Array:
    """Copy a value, a ``PETSc.Vec`` or a ``la.Vector`` into a column, or raise. Collective."""
    with collective_errors(space.comm):
        rows = _rows(space, value, name)
        if not np.isfinite(rows).all():
            raise ValueError(f"{name} contains NaN or infinite values")
    return np.array(rows, dtype=np.float64)[:, None]


def _rows(space: Space, value: Any, name: str) -> Array:
    if isinstance(value, PETSc.Vec):
        rows = value.array_r
    elif isinstance(value, la.Vector):
        rows = value.array[: value.index_map.size_local * value.block_size]
    else:
        rows = space.read(value, name)
    if len(rows) != space.size:
        raise ValueError(f"{name} has {len(rows)} entries on this rank, not {space.size}")
    return np.asarray(rows)


def _require_finite(values: Array, name: str) -> None:
    if not np.isfinite(values).all():
        raise ConvergenceError(f"{name} contains NaN or infinite values")
