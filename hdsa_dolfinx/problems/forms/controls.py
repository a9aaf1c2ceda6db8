"""A control as variables of the forms."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, groupby
from typing import Any

import dolfinx.mesh
import numpy as np
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.forms.variables import ConstantVariable, Variable, require_distinct
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.spaces.lists import ListSpace

type Control = fem.Function | fem.Constant | Sequence[fem.Function | fem.Constant]


class Controls:
    """The stand-ins for a Function, for Constants, or for a list of both. Collective.

    A shape comes with its stand-in already made.

    Attributes:
        name: Its name in error messages.
        space: The layout of the whole control.
        rows: The rows of each variable in it.
    """

    def __init__(self, given: Any, state: Variable, name: str = "control") -> None:
        symbols = list(given) if isinstance(given, list | tuple) else [given]
        if not symbols or not all(
            isinstance(s, fem.Function | fem.Constant | Variable) for s in symbols
        ):
            raise ValueError(
                f"{name} must be a dolfinx.fem.Function, a Constant, a ShapeControl or a list of "
                f"those, not {type(given).__name__}"
            )
        require_distinct(symbols, name)
        self.name, listed = name, isinstance(given, list | tuple) and any(map(_is_field, symbols))
        variables = list(_stand_ins(symbols, state.mesh, name, apart=listed))
        spaces = [variable.space for variable in variables]
        self.space: Space = ListSpace(spaces) if listed else spaces[0]
        if len(spaces) > 1 and not listed:
            self.space = FiniteSpace(state.mesh.comm, sum(each.global_size for each in spaces))
        ends = [0, *accumulate(each.size for each in spaces)]
        self.rows = dict(zip(variables, map(slice, ends, ends[1:]), strict=True))

    @property
    def variables(self) -> list[Variable]:
        """The stand-ins, in the user's order."""
        return list(self.rows)

    def current(self) -> Array:
        """Return what the user's symbols hold now, as a column. Collective."""
        return np.vstack([variable.current() for variable in self.rows])

    def split(self, block: Array) -> dict[Variable, Array]:
        """Return views of each variable's rows."""
        return {variable: block[rows] for variable, rows in self.rows.items()}

    def join(self, part_of: Callable[[Variable], Array]) -> Array:
        """Return the block that has the given rows for each variable."""
        parts = [part_of(variable) for variable in self.rows]
        return parts[0] if len(parts) == 1 else np.vstack(parts)


def _is_field(symbol: Any) -> bool:
    if isinstance(symbol, Variable):
        return not isinstance(symbol.space, FiniteSpace)
    return isinstance(symbol, fem.Function)


def _stand_ins(
    symbols: list[Any], mesh: dolfinx.mesh.Mesh, name: str, apart: bool
) -> Iterator[Variable]:
    """Constants in a row share a stand-in, unless the list has a field."""
    for constant, found in groupby(symbols, lambda each: isinstance(each, fem.Constant)):
        run = list(found)
        if constant:
            groups = [[each] for each in run] if apart else [run]
            yield from (ConstantVariable(group, mesh, name) for group in groups)
        else:
            yield from (s if isinstance(s, Variable) else Variable(s, mesh, name) for s in run)
