"""Polynomial fields, which a change of mesh must reproduce."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from support.meshes import field, unit_mesh


def linear(x):
    return 1 + x[0] - 2 * x[1] + 3 * x[2]


def quadratic(x):
    return linear(x) + x[0] * x[1] - x[0] ** 2 + x[2] * x[1]


def space(comm, shape="triangle", n=5, element=("Lagrange", 1)):
    return fem.functionspace(unit_mesh(comm, shape, n), element)


def assert_equals(function, expression, tolerance=1e-11):
    error = np.abs(function.x.array - field(function.function_space, expression).x.array)
    largest = function.function_space.mesh.comm.allreduce(error.max(initial=0), MPI.MAX)
    assert largest < tolerance, f"The largest error is {largest:.3g}"
