"""Dirichlet conditions on columns."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from hdsa_dolfinx._core.versions import constrained_space
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.forms.symbolic import shares_values
from hdsa_dolfinx.problems.forms.variables import Variable


class DirichletConditions:
    """The user's conditions, whose values are read at each use.

    Args:
        bcs: The conditions.
        state: What they constrain.
        inputs: Variables that their values must not be, because no derivative would see that.

    Attributes:
        fixed: Which of this rank's rows are constrained.
    """

    def __init__(
        self, bcs: Sequence[fem.DirichletBC] | None, state: Variable, inputs: Sequence[Variable]
    ) -> None:
        self._bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or [])
        self._with_ghosts = len(state.function.x.array)
        self.fixed = np.zeros(state.space.size, dtype=bool)
        for index, bc in enumerate(self._bcs):
            _check(bc, f"bcs[{index}]", state, inputs)
            dofs, owned = bc.dof_indices()
            self.fixed[dofs[:owned]] = True

    def impose(self, column: Array) -> Array:
        """Return a copy of a column with the prescribed values in it."""
        values = np.zeros(self._with_ghosts)
        for bc in self._bcs:
            bc.set(values)
        return np.where(self.fixed[:, None], values[: len(column), None], column)


def _check(bc: fem.DirichletBC, name: str, state: Variable, inputs: Sequence[Variable]) -> None:
    if not isinstance(bc, fem.DirichletBC):
        raise ValueError(f"{name} must be a dolfinx.fem.DirichletBC, not {type(bc).__name__}")
    if not state.function.function_space._cpp_object.contains(constrained_space(bc)):
        raise ValueError(f"{name} is not on the state's function space or a sub-space of it")
    for variable in inputs:
        if any(shares_values(bc.g, symbol) for symbol in variable.substitutions):
            raise ValueError(
                f"The value of {name} is the {variable.name}, which a DirichletBC hides from "
                "differentiation. Impose it in the residual, by a Robin term or Nitsche's method."
            )
