"""Dofs that are combinations of others, as the multi-point constraints of dolfinx_mpc give them."""

from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import collective_errors, require
from hdsa_dolfinx.linalg.blocks import Array, column_maxima
from hdsa_dolfinx.problems.forms.blocked import joined
from hdsa_dolfinx.problems.forms.maps import FieldMap
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.lists import ListSpace, pieces_of


class Ties:
    """The matrix P that sets each slave from its masters, and keeps the other dofs. Collective.

    States are P û, and the equations are Pᵀ R = 0. A slave with a Dirichlet value keeps that.

    Args:
        space: The state's space.
        given: A finalised ``MultiPointConstraint``, or for a list of fields one or ``None`` each.
        fixed: Which rows have a Dirichlet value.

    Attributes:
        slaves: Which of this rank's rows are slaves.
        matrix: P.
    """

    def __init__(self, space: Space, given: Any, fixed: npt.NDArray[np.bool_]) -> None:
        pieces, listed = pieces_of(space), given if isinstance(given, list | tuple) else [given]
        if len(listed) != len(pieces):
            raise ValueError(
                "mpc must have an entry, which may be None, for each field of the state"
            )
        self.slaves = np.zeros(space.size, dtype=bool)
        mats: dict[tuple[int, ...], PETSc.Mat] = {}
        for index, (mpc, (part, rows)) in enumerate(zip(listed, pieces, strict=True)):
            with collective_errors(space.comm):
                weights = _weights(part, mpc).multiply(~fixed[rows, None]).tocoo()
                self.slaves[rows][_slaves(mpc)] = True
            self.slaves &= ~fixed
            mats[index, index] = _matrix(part, weights, self.slaves[rows])
        self.matrix = FieldMap(
            joined(mats, space, space) if isinstance(space, ListSpace) else mats[0, 0]
        )
        chained = column_maxima(
            space.comm, self.matrix.absolute_product(self.slaves[:, None] * 1.0)
        )
        require(
            space.comm,
            not chained[0],
            "mpc has a master that is a slave too. Tie each slave to free dofs.",
        )

    def apply(self, primal: Array) -> Array:
        """Apply P. Collective."""
        return self.matrix @ primal

    def reduce(self, dual: Array) -> Array:
        """Apply Pᵀ, which leaves zeros in the slaves' rows. Collective."""
        return self.matrix.transpose_times(dual)


def _slaves(mpc: Any) -> npt.NDArray[np.int32]:
    return np.empty(0, dtype=np.int32) if mpc is None else mpc.slaves[: mpc.num_local_slaves]


def _weights(space: Space, mpc: Any) -> scipy.sparse.csr_array:
    """Return the masters' coefficients for each owned row, by their global indices."""
    shape = space.size, space.global_size
    if mpc is None:
        return scipy.sparse.csr_array(shape)
    if not getattr(mpc, "finalized", False):
        raise ValueError("mpc must be a dolfinx_mpc.MultiPointConstraint, after its finalize()")
    # Its own space has the same owned dofs, and the masters among its ghosts.
    V = mpc.function_space
    same = isinstance(space, FunctionLayout) and V.mesh._cpp_object is space.V.mesh._cpp_object
    if not same or V.ufl_element() != space.V.ufl_element():  # type: ignore[attr-defined]
        raise ValueError("mpc is on a different function space than the state")
    coefficients, starts = mpc.coefficients()
    count, size = starts[space.size], V.dofmap.index_map_bs
    nodes, offsets = np.divmod(mpc.masters.array[:count], size)
    columns = size * V.dofmap.index_map.local_to_global(nodes.astype(np.int32)) + offsets
    return scipy.sparse.csr_array((coefficients[:count], columns, starts[: space.size + 1]), shape)


def _matrix(space: Space, weights: Any, slaves: npt.NDArray[np.bool_]) -> PETSc.Mat:
    """A slave's zero on the diagonal is stored, so that Pᵀ A P has a place for its own."""
    own, first = np.arange(space.size), space.comm.exscan(space.size) or 0
    places = np.append(weights.row, own), np.append(weights.col, first + own)
    rows = scipy.sparse.csr_array((np.append(weights.data, ~slaves), places), weights.shape)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    size = space.V.dofmap.index_map_bs if isinstance(space, FunctionLayout) else 1
    sizes = (space.size, space.global_size)
    return PETSc.Mat().createAIJ((sizes, sizes), size, csr=csr, comm=space.comm)
