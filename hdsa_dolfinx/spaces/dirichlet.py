"""Dirichlet conditions as rows of a block."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx._core.versions import constrained_space
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.lists import pieces_of


class DirichletRows:
    """The user's conditions on one snapshot, whose values are read at each use. Collective.

    Attributes:
        bcs: The conditions.
        fixed: Which of this rank's rows they constrain.
    """

    def __init__(self, space: Space, bcs: Sequence[fem.DirichletBC] | None) -> None:
        self.bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or [])
        self.fixed = np.zeros(space.size, dtype=bool)
        with collective_errors(space.comm):
            self._places = [_place(space, bc, f"bcs[{k}]") for k, bc in enumerate(self.bcs)]
        for bc, (_, rows) in zip(self.bcs, self._places, strict=True):
            dofs, owned = bc.dof_indices()
            self.fixed[rows][dofs[:owned]] = True

    def values(self) -> Array:
        """Return a column with the prescribed values, and zeros elsewhere. A later one wins."""
        column = np.zeros((len(self.fixed), 1))
        for bc, (part, rows) in zip(self.bcs, self._places, strict=True):
            ghosts = part.V.dofmap.index_map.num_ghosts * part.V.dofmap.index_map_bs
            values = np.append(column[rows], np.zeros(ghosts))
            bc.set(values)
            column[rows, 0] = values[: part.size]
        return column


def fixed_rows(space: Space, bcs: Sequence[fem.DirichletBC] | None) -> npt.NDArray[np.bool_]:
    """Mark the rows that the conditions fix, at every time. Collective."""
    return np.repeat(DirichletRows(space.spatial, bcs).fixed, space.steps)


def _place(space: Space, bc: fem.DirichletBC, name: str) -> tuple[FunctionLayout, slice]:
    """Return the field that a condition is on, and its rows."""
    if not isinstance(bc, fem.DirichletBC):
        raise ValueError(f"{name} must be a DirichletBC, not {type(bc).__name__}")
    found = [
        (part, rows)
        for part, rows in pieces_of(space)
        if isinstance(part, FunctionLayout) and part.V._cpp_object.contains(constrained_space(bc))
    ]
    if not found:
        raise ValueError(f"{name} is on a different function space than the field")
    if len(found) > 1:
        raise ValueError(
            f"{name} is on a function space that several fields of the list share. Give each field "
            "a space of its own, with V.clone()."
        )
    return found[0]
