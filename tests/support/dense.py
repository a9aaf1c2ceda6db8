"""Whole arrays on every rank, for dense checks on tiny meshes."""

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import unit_columns
from hdsa_dolfinx.linalg.sparse import owned_rows


def gather(space, block):
    """All the rows, in the order of the ranks."""
    return np.concatenate(space.comm.allgather(block))


def scatter(space, whole):
    """This rank's rows of an array in the order of `gather`."""
    first = space.comm.exscan(space.size) or 0
    return np.ascontiguousarray(whole[first : first + space.size])


def gather_by_key(space, block):
    """All the rows, in an order that does not depend on the number of ranks."""
    return gather(space, block)[np.argsort(gather(space, space.keys))]


def whole(space, value):
    """A user's value as one vector, in the order of `gather`."""
    return gather(space, space.pack([value], "value"))[:, 0]


def dense_operator(space, operator):
    """The matrix of an operator on the blocks of a space."""
    return gather(
        space, operator(unit_columns(space.comm, space.size, slice(0, space.global_size)))
    )


def dense_form(form, **kwargs):
    """The matrix of a bilinear form, as DOLFINx assembles it."""
    mat = dolfinx.fem.petsc.assemble_matrix(fem.form(form, **kwargs))
    mat.assemble()
    return np.concatenate(mat.comm.tompi4py().allgather(owned_rows(mat).toarray()))


def assert_close(actual, expected, tolerance=1e-8):
    """Compare relative to the largest expected magnitude."""
    scale = np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)
