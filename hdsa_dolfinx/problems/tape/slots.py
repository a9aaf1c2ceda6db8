"""The places on a tape that hold the state or the control."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.factory import wrap_function_space
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.spaces.series import SeriesSpace, TimeSeries


class Slots:
    """Moves columns to and from block variables. Collective.

    Args:
        given: A taped Function or a ``Control`` of one, a ``TimeSeries`` of those, or a list of
            taped Constants.
        name: Its name in error messages.
    """

    def __init__(self, given: Any, name: str) -> None:
        items = list(given) if isinstance(given, TimeSeries | list) else [given]
        self.variables: list[Any] = [getattr(item, "block_variable", None) for item in items]
        self._functions: list[Any] = [
            getattr(variable, "output", None) for variable in self.variables
        ]
        if not items or not all(isinstance(f, fem.Function) for f in self._functions):
            raise ValueError(f"{name} must be a dolfinx_adjoint.Function, or a Control of one")
        if len(set(self.variables)) < len(items):
            raise ValueError(
                f"{name} holds the same value of a Function twice. To mark its value at each "
                "step, make a pyadjoint.Control of it there."
            )
        spaces = [function.function_space for function in self._functions]
        self._parts = [wrap_function_space(V) for V in spaces]
        self.space: Space = self._parts[0]
        self._name, self._is_list = name.lower(), isinstance(given, list)
        if isinstance(given, TimeSeries):
            if any(V._cpp_object is not spaces[0]._cpp_object for V in spaces):
                raise ValueError(f"The values of {name} must all be in one function space")
            self.space = SeriesSpace(given.times, self.space)
        elif self._is_list:
            if not all(V.ufl_element().is_real for V in spaces):
                raise ValueError(
                    f"{name} must be one Function, or several Constants. Put several fields in a "
                    "mixed space."
                )
            self.space = FiniteSpace(self.space.comm, sum(p.global_size for p in self._parts))

    def read(self, attribute: str) -> Array:
        """Return one attribute of the block variables as a column, where ``None`` is zero."""
        values = [getattr(variable, attribute) for variable in self.variables]
        rows = [
            np.zeros(part.size) if value is None else getattr(value, "x", value).array[: part.size]
            for part, value in zip(self._parts, values, strict=True)
        ]
        if self.space.comm.allreduce(not all(np.isfinite(own).all() for own in rows)):
            raise ConvergenceError(f"On the tape, the {attribute} of {self._name} is not finite")
        if self._is_list:
            whole = [entries for own in rows for entries in self.space.comm.allgather(own)]
            return np.concatenate(whole)[: self.space.size, None]
        return np.column_stack(rows).reshape(-1, 1)

    def functions(self, column: Array) -> list[Any]:
        """Return a new taped Function for each block variable."""
        if self._is_list:
            ends = np.cumsum([part.global_size for part in self._parts])
            rows = np.split(self.space.unpack(column[:, 0]), ends[:-1])
        else:
            rows = list(column.reshape(-1, len(self.variables)).T)
        functions = [function._ad_copy() for function in self._functions]
        for function, part, values in zip(functions, self._parts, rows, strict=True):
            function.x.array[: part.size] = values[: part.size]
            function.x.scatter_forward()
        return functions

    def exchange(self, attribute: str, values: Sequence[Any]) -> list[Any]:
        """Set one attribute of the block variables, and return what it was."""
        before = [getattr(variable, attribute) for variable in self.variables]
        for variable, value in zip(self.variables, values, strict=True):
            setattr(variable, attribute, value)
        return before
