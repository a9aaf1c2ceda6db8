"""What the user knows of every discrepancy: its Dirichlet zeros and its conservation laws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, la

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx._core.jit import compile_form
from hdsa_dolfinx.linalg.blocks import Array, column_maxima, inner
from hdsa_dolfinx.problems.forms.blocked import blocks_of
from hdsa_dolfinx.problems.null_space import NullSpace
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.dirichlet import fixed_rows
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.lists import pieces_of

# Data that come from another mesh keep a restriction only to about this share.
_SLACK = 1e-3


@dataclass(frozen=True)
class Restrictions:
    """Linear conditions on the discrepancy.

    Attributes:
        space: The state's space.
        fixed: The rows in which it is zero.
        forms: A column with each dual vector c, in the space of one snapshot, for which cᵀδ = 0.
        null_space: Directions that are removed from the data. Their duals are among the forms.
    """

    space: Space
    fixed: npt.NDArray[np.bool_]
    forms: Array
    null_space: NullSpace | None = None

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
            forms[:, index] = assembled_dual(space.spatial, form, f"constraints[{index}]")
        return cls(space, fixed_rows(space, bcs), forms)

    def leaving_out(self, null_space: NullSpace | None) -> "Restrictions":
        """Return the conditions with those that keep δ out of a null space."""
        if null_space is None or self.null_space is not None:
            return self
        return replace(self, forms=np.hstack([self.forms, null_space.duals]), null_space=null_space)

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


def assembled_dual(space: Space, form: ufl.Form, name: str) -> Array:
    """Return a linear form as a dual vector in the space of one snapshot. Collective."""
    if not isinstance(form, ufl.Form) or {test.number() for test in form.arguments()} != {0}:
        raise ValueError(f"{name} must be a UFL form with one test function, such as v * dx")
    column = np.zeros((space.size, 1))
    for block in blocks_of(form).values():
        (test,) = block.arguments()
        part, rows = _field_of(space, test, name)
        assembled = fem.Function(test.ufl_function_space())
        fem.assemble_vector(assembled.x.array, compile_form(block))
        assembled.x.scatter_reverse(la.InsertMode.add)
        column[rows] += part.pack([assembled], name)
    if not column_maxima(space.comm, column).any():
        raise ValueError(f"{name} is zero for every state")
    return column[:, 0]


def _field_of(space: Space, test: ufl.Argument, name: str) -> tuple[Space, slice]:
    """Return the field of the state that a test function is for, with its rows."""
    fields = [piece for piece in pieces_of(space) if isinstance(piece[0], FunctionLayout)]
    if not fields:
        raise ValueError(f"{name} is a form, but the state is not a field")
    if len(fields) > 1 and test.part() is not None:
        fields = fields[test.part() : test.part() + 1]
    elif len(fields) > 1:
        V = test.ufl_function_space()._cpp_object
        fields = [(part, rows) for part, rows in fields if part.V._cpp_object is V]  # type: ignore[attr-defined]
    if len(fields) != 1:
        raise ValueError(f"Take the test function of {name} from the state's MixedFunctionSpace")
    return fields[0]
