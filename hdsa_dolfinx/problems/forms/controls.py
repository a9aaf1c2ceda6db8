"""A control as variables of the forms, and the rows of a state that copy it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, groupby
from typing import Any

import dolfinx.mesh
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.forms.maps import Blocks, LinearMap, linear_map
from hdsa_dolfinx.problems.forms.symbolic import shares_values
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


class Copies:
    """The rows of a state that copy dofs of controls, as a boundary or initial value. Collective.

    DOLFINx does not say which dof a condition copies. So the user's symbols hold their dofs' own
    numbers for a moment, and the rows that follow them show where they come from.

    Args:
        space: The state's space.
        read: Returns a column of it, from the user's symbols.
        sources: Those symbols.
        variables: The controls.

    Attributes:
        maps: The matrix B of zeros and ones for each variable that is copied.
    """

    def __init__(
        self,
        space: Space,
        read: Callable[[], Array],
        sources: Sequence[Any],
        variables: Iterable[Variable],
    ) -> None:
        self._read, self._copied = read, np.zeros((space.size, 1), dtype=bool)
        self.maps: dict[Variable, LinearMap] = {
            variable: self._find(space, variable)
            for variable in variables
            if any(shares_values(s, symbol) for s in sources for symbol in variable.substitutions)
        }

    def values(self, inputs: Blocks) -> Array:
        """Return the values for each column of the inputs, or one column if none is copied."""
        return np.where(self._copied, 0.0, self._read()) + self.changes(inputs)

    def changes(self, inputs: Blocks) -> Array | float:
        """Apply B to changes of the inputs. Collective."""
        return sum((matrix @ inputs[variable] for variable, matrix in self.maps.items()), 0.0)

    def _find(self, space: Space, variable: Variable) -> LinearMap:
        own = variable.space
        numbers = 1.0 + (own.comm.exscan(own.size) or 0) + np.arange(own.size)[:, None]
        readings = []
        for factor in (0.0, 1.0):
            with variable.lent(np.asarray(factor * numbers, dtype=np.float64)):
                readings.append(self._read()[:, 0])
        copied = readings[0] != readings[1]
        self._copied[copied] = True
        starts = np.append(0, np.cumsum(copied)).astype(PETSc.IntType)
        columns = (readings[1][copied] - 1).astype(PETSc.IntType)
        sizes = ((space.size, space.global_size), (own.size, own.global_size))
        csr = (starts, columns, np.ones(len(columns)))
        return linear_map(PETSc.Mat().createAIJ(sizes, csr=csr, comm=own.comm), space, own)
