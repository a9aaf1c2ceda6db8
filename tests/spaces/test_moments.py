"""H(div) and H(curl) spaces, and their prior."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.blocks import inner
from hdsa_dolfinx.spaces.factory import wrap_function_space
from support.meshes import field, unit_mesh


@pytest.mark.parametrize("element", [("RT", 1), ("N1curl", 2)])
def test_samples_are_the_same_fields_on_any_number_of_ranks(comm, element):
    spaces = [
        fem.functionspace(unit_mesh(c, "triangle", 4), element) for c in (comm, MPI.COMM_SELF)
    ]
    samples = [hdsa.MaternCovariance(V, 1.0, 0.05, robin=True).sample(3) for V in spaces]
    assert samples[0].norms() == pytest.approx(samples[1].norms(), rel=1e-9)


@pytest.mark.parametrize("family", ["RT", "N1curl"])
def test_the_prior_is_that_of_a_smooth_vector_field(comm, family):
    """With the divergence or the curl alone in K, the trace would grow fourfold."""
    traces = []
    for n in (12, 24):
        V = fem.functionspace(unit_mesh(comm, "triangle", n), (family, 1))
        traces.append(hdsa.MaternCovariance(V, 1.0, 0.05).trace())
    assert traces[1] == pytest.approx(traces[0], rel=0.05)
    space = wrap_function_space(V)
    lagrange = hdsa.MaternCovariance(fem.functionspace(V.mesh, ("Lagrange", 1)), 1.0, 0.05)
    assert traces[1] == pytest.approx(2 * lagrange.trace(), rel=0.25)
    fields = [lambda x: [1 + 0 * x[0], 2 + 0 * x[0]], lambda x: [np.sin(x[1]), x[0] ** 2]]
    block = space.pack([field(V, f) for f in fields], "fields")
    assert abs(inner(comm, block, space.stiffness() @ block)[0, 0]) < 1e-10
    squares = sum(space.scalar.norms(part) ** 2 for part in space.cartesian(block))
    assert squares == pytest.approx(space.norms(block) ** 2)
