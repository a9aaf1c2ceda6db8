"""What the user knows of every discrepancy: its Dirichlet zeros and its conservation laws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, la

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx._core.jit import compile_form
from hdsa_dolfinx.linalg.blocks import Array, column_maxima, inner
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.dirichlet import fixed_rows
from hdsa_dolfinx.spaces.functions import FunctionLayout

# Data that come from another mesh keep a restriction only to about this share.
_SLACK = 1e-3


@dataclass(frozen=True)
class Restrictions:
    """Linear conditions on the discrepancy.

    Attributes:
        space: The state's space.
        fixed: The rows in which it is zero.
        forms: A column with each dual vector c, in the space of one snapshot, for which cᵀδ = 0.
    """

    space: Space
    fixed: npt.NDArray[np.bool_]
    forms: Array

    @classmethod
    def of(
        cls,
        space: Space,
        bcs: Sequence[fem.DirichletBC] | None,
        constraints: Sequence[ufl.Form] | None,
    ) -> "Restrictions":
        """Assemble the user's conditions. Collective."""
        constraints = [constraints] if isinstance(constraints, ufl.Form) else constraints or []
        forms = np.empty((space.spatial.size, len(constraints)))
        for index, form in enumerate(constraints):
            forms[:, index] = _assemble(space.spatial, form, f"constraints[{index}]")
        return cls(space, fixed_rows(space, bcs), forms)

    def at_every_time(self) -> Array:
        """Return the forms as dual states, with column ``form * steps + step``."""
        return np.asarray(np.kron(self.forms, np.eye(self.space.steps)), dtype=np.float64)

    def warn_if_broken(self, discrepancies: Array, names: Sequence[str]) -> None:
        """Warn of each condition that the data do not keep. Collective."""
        comm = self.space.comm
        for name, part in zip(names, self.space.components, strict=True):
            values = discrepancies[part.rows]
            on_boundary = column_maxima(comm, values[self.fixed[part.rows]]).max()
            if on_boundary > _SLACK * column_maxima(comm, values).max():
                warn(
                    f"The discrepancy in {name} reaches {on_boundary:.3g} on the Dirichlet dofs, "
                    "where the prior takes it to be zero. Pass only the conditions that both "
                    "models share."
                )
        snapshots = self.space.snapshots(discrepancies)
        for index, form in enumerate(self.forms.T):
            broken = np.abs(inner(comm, form, snapshots)).max()
            if broken > _SLACK * inner(comm, np.abs(form), np.abs(snapshots)).max():
                warn(
                    f"The data break constraints[{index}]: it reaches {broken:.3g} instead of 0. "
                    "The posterior keeps the constraint, so it cannot fit that part of the data."
                )


def _assemble(space: Space, form: ufl.Form, name: str) -> Array:
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise ValueError(f"{name} must be a UFL form with one test function, such as v * dx")
    V = form.arguments()[0].ufl_function_space()
    if not isinstance(space, FunctionLayout):
        raise ValueError(f"{name} is a form, but the state is not a field")
    assembled = fem.Function(V)
    fem.assemble_vector(assembled.x.array, compile_form(form))
    assembled.x.scatter_reverse(la.InsertMode.add)
    column = space.pack([assembled], name)
    if not column_maxima(space.comm, column).any():
        raise ValueError(f"{name} is zero for every state")
    return column[:, 0]
