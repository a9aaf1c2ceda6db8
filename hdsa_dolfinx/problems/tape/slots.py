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
from hdsa_dolfinx.spaces.lists import ListSpace
from hdsa_dolfinx.spaces.series import SeriesSpace, TimeSeries


class Slots:
    """Moves columns to and from block variables. Collective.

    Args:
        given: A taped Function or a ``Control`` of one, a list of those, or a ``TimeSeries`` of
            either. A list of taped Constants alone is one finite vector.
        name: Its name in error messages.
    """

    def __init__(self, given: Any, name: str) -> None:
        snapshots = list(given) if isinstance(given, TimeSeries) else [given]
        listed = isinstance(snapshots[0], list | tuple)
        groups = [list(each) if isinstance(each, list | tuple) else [each] for each in snapshots]
        items = [item for group in groups for item in group]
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
        self._name, self._width = name.lower(), len(groups[0])
        first = [V._cpp_object for V in spaces[: self._width]]
        if [id(V._cpp_object) for V in spaces] != list(map(id, first)) * len(groups):
            raise ValueError(f"The values of {name} must all be in one function space")
        self._parts = [wrap_function_space(V) for V in spaces[: self._width]]
        self._as_array = [listed and isinstance(part, FiniteSpace) for part in self._parts]
        self.space: Space = self._list_space() if listed else self._parts[0]
        if isinstance(given, TimeSeries):
            self.space = SeriesSpace(given.times, self.space)

    def _list_space(self) -> Space:
        comm, pairs = self._parts[0].comm, zip(self._parts, self._as_array, strict=True)
        if all(self._as_array):
            return FiniteSpace(comm, sum(part.global_size for part in self._parts))
        return ListSpace([FiniteSpace(comm, p.global_size) if array else p for p, array in pairs])

    def read(self, attribute: str) -> Array:
        """Return one attribute of the block variables as a column, where ``None`` is zero."""
        comm, pieces = self.space.comm, []
        for index, variable in enumerate(self.variables):
            part, value = self._parts[index % self._width], getattr(variable, attribute)
            own = np.zeros(part.size) if value is None else getattr(value, "x", value).array
            own = own[: part.size]
            if self._as_array[index % self._width]:
                # A finite vector's rows are on rank 0, wherever the Real dofs are.
                own = np.concatenate(comm.gather(own) or [own[:0]])
            pieces.append(own)
        column = np.concatenate(pieces).reshape(self.space.steps, self.space.spatial.size)
        if comm.allreduce(not np.isfinite(column).all()):
            raise ConvergenceError(f"On the tape, the {attribute} of {self._name} is not finite")
        return column.T.reshape(-1, 1)

    def functions(self, column: Array) -> list[Any]:
        """Return a new taped Function for each block variable."""
        comm, rest = self.space.comm, self.space.snapshots(column).T.ravel()
        functions = [function._ad_copy() for function in self._functions]
        for index, function in enumerate(functions):
            part, as_array = self._parts[index % self._width], self._as_array[index % self._width]
            own, rest = np.split(
                rest, [part.global_size * (comm.rank == 0) if as_array else part.size]
            )
            function.x.array[: part.size] = (comm.bcast(own) if as_array else own)[: part.size]
            function.x.scatter_forward()
        return functions

    def exchange(self, attribute: str, values: Sequence[Any]) -> list[Any]:
        """Set one attribute of the block variables, and return what it was."""
        before = [getattr(variable, attribute) for variable in self.variables]
        for variable, value in zip(self.variables, values, strict=True):
            setattr(variable, attribute, value)
        return before
