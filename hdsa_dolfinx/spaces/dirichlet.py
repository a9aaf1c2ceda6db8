"""Dirichlet conditions as a mask of rows."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx._core.versions import constrained_space
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.functions import FunctionLayout


def fixed_rows(space: Space, bcs: Sequence[fem.DirichletBC] | None) -> npt.NDArray[np.bool_]:
    """Mark the rows that the conditions fix, at every time. Collective."""
    spatial = space.spatial
    fixed = np.zeros(spatial.size, dtype=bool)
    with collective_errors(space.comm):
        for index, bc in enumerate([bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ()):
            if not isinstance(bc, fem.DirichletBC):
                raise ValueError(f"bcs[{index}] must be a DirichletBC, not {type(bc).__name__}")
            constrained = constrained_space(bc)
            if not (
                isinstance(spatial, FunctionLayout) and spatial.V._cpp_object.contains(constrained)
            ):
                raise ValueError(f"bcs[{index}] is on a different function space than the field")
            dofs, owned = bc.dof_indices()
            fixed[dofs[:owned]] = True
    return np.repeat(fixed, space.steps)
