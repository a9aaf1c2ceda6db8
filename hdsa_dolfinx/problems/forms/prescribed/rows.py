"""The rows of a state that are boundary or initial values, and how they follow the controls."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.compilation.compiler import Compiler
from hdsa_dolfinx.problems.forms.maps import (
    Blocks,
    Curvature,
    LinearMap,
    MappedVariable,
    Product,
    added,
    linear_map,
)
from hdsa_dolfinx.problems.forms.prescribed.expressions import Formula
from hdsa_dolfinx.problems.forms.prescribed.interpolant import Interpolant
from hdsa_dolfinx.problems.forms.symbolic import depends_on, shares_values
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.spaces.base import Space


@dataclass(frozen=True)
class Symbols:
    """What a prescribed value is written in.

    Attributes:
        controls: The variables that it may depend on.
        others: Those that it may not.
        substitutions: What replaces each of the user's symbols.
        compiler: What compiles the forms.
    """

    controls: Sequence[Variable]
    others: Sequence[Variable]
    substitutions: Mapping[Any, Any]
    compiler: Compiler

    def interpolant(self, formula: Formula) -> Interpolant:
        """Return an expression in terms of the stand-ins, or raise ``ValueError``. Collective."""
        found = Interpolant(formula, self.controls, self.substitutions, self.compiler)
        for other in self.others:
            if depends_on(found.form, other):
                raise ValueError(
                    f"{formula.name} has the {other.name} in it. Impose that in the residual, by a "
                    "Robin term or Nitsche's method for example."
                )
        return found


@dataclass(frozen=True)
class Slopes:
    """The derivatives of prescribed rows in each control that they follow."""

    maps: dict[Variable, LinearMap]

    def changes(self, inputs: Blocks) -> Array | float:
        """Return the rows' change, for changes of the inputs. Collective."""
        return sum((matrix @ inputs[variable] for variable, matrix in self.maps.items()), 0.0)

    def add_transpose(self, dual: Array, totals: Blocks) -> None:
        """Add to ``totals`` what a gradient in the rows is in each control. Collective."""
        for variable, matrix in self.maps.items():
            totals[variable][:] += matrix.transpose_times(dual)


class PrescribedRows:
    """Values that are fixed, copy dofs of a control, or interpolate an expression. Collective.

    DOLFINx does not say which dof a condition copies. So the user's symbols hold their dofs' own
    numbers for a moment, and the rows that follow them show where they come from.

    Args:
        space: The state's space.
        read: Returns a column of it, from the user's symbols.
        sources: Those symbols.
        formulas: The expressions that some of them stand for.
        symbols: What those are written in.
    """

    def __init__(
        self,
        space: Space,
        read: Callable[[], Array],
        sources: Sequence[Any],
        formulas: Sequence[Formula],
        symbols: Symbols,
    ) -> None:
        self._read, self._copied = read, np.zeros((space.size, 1), dtype=bool)
        self._controls = symbols.controls
        self._copies = Slopes(
            {
                variable: self._find(space, variable)
                for variable in symbols.controls
                if any(shares_values(s, own) for s in sources for own in variable.substitutions)
            }
        )
        interpolants = map(symbols.interpolant, formulas)
        self._computed = [(each, self._find(space, each.variable)) for each in interpolants]

    @property
    def has_expressions(self) -> bool:
        """Whether any value is computed, and so may depend on the time."""
        return bool(self._computed)

    @property
    def is_controlled(self) -> bool:
        """Whether any value follows a control."""
        forms = [each.form for each, _ in self._computed]
        return bool(self._copies.maps) or any(
            depends_on(f, z) for f in forms for z in self._controls
        )

    def values(self, inputs: Blocks) -> Array:
        """Return the values for each column of the inputs, or one column if they are fixed."""
        values = np.where(self._copied, 0.0, self._read()) + self._copies.changes(inputs)
        for interpolant, copy in self._computed:
            columns = range(inputs[self._controls[0]].shape[1])
            points = [{z: inputs[z][:, [k]] for z in self._controls} for k in columns]
            none = np.empty((interpolant.variable.space.size, 0))
            values = values + copy @ np.hstack([none, *map(interpolant.value, points)])
        return values

    def slopes(self, point: Blocks) -> Slopes:
        """Return the first derivatives at a column of each control. Collective."""
        computed = [
            {z: Product(copy, slope) for z, slope in interpolant.slopes(point).items()}
            for interpolant, copy in self._computed
        ]
        return Slopes(added([self._copies.maps, *computed]))

    def curvature(self, point: Blocks, dual: Array) -> Curvature:
        """Return the second derivatives of the values' product with a column. Collective."""
        parts = [each.curvature(point, copy.transpose_times(dual)) for each, copy in self._computed]
        return sum(parts, Curvature({}))

    def _find(self, space: Space, variable: Variable) -> LinearMap:
        """Return the matrix of zeros and ones that copies a variable."""
        if isinstance(variable, MappedVariable):
            raise ValueError("To prescribe a shape's displacement, use hdsa.dirichletbc")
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
