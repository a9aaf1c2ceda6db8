"""Tiny states and controls of every kind, with a dense M and C from their definitions."""

from dataclasses import dataclass, field

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.spaces.factory import space_of
from support.dense import dense_form
from support.meshes import interval_with_empty_rank, unit_mesh

TIMES = np.array([0.0, 0.2, 0.3, 1.0])


@dataclass
class Kind:
    """A value, with dense matrices in the order of `support.dense.gather`."""

    comm: object
    value: object
    mass: np.ndarray
    covariance: np.ndarray
    alpha: object
    beta: object
    component: np.ndarray
    in_time: dict = field(default_factory=dict)
    given_mass: object = None

    def __post_init__(self):
        self.space = space_of(self.value, self.comm, "value", self.given_mass)


def on_space(V, stiffness=None):
    count = V.value_size
    alpha, beta = 0.7 * 2.0 ** np.arange(count), 0.05 * (1 + np.arange(count))
    u, v = (ufl.as_vector([a]) if count == 1 else a for a in ufl_arguments(V))
    masses = [dense_form(u[c] * v[c] * ufl.dx) for c in range(count)]
    component = np.argmax([np.diag(M) for M in masses], axis=0)
    M = sum(masses)
    K = dense_form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx) if stiffness is None else stiffness
    inverse = np.linalg.inv(beta[component, None] * K + M)
    C = alpha[component, None] * (inverse @ M @ inverse)
    return Kind(V.mesh.comm, fem.Function(V), M, C, tuple(alpha), tuple(beta), component)


def ufl_arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def scalar(comm):
    return on_space(fem.functionspace(interval_with_empty_rank(comm, 4), ("P", 1)))


def vector(comm):
    return on_space(fem.functionspace(unit_mesh(comm, "interval", 3), ("P", 1, (2,))))


def mixed(comm):
    parts = [
        basix.ufl.element("P", "interval", 2, shape=(2,)),
        basix.ufl.element("P", "interval", 1),
    ]
    return on_space(
        fem.functionspace(unit_mesh(comm, "interval", 3), basix.ufl.mixed_element(parts))
    )


def piecewise_constant(comm):
    domain = unit_mesh(comm, "interval", 5)
    domain.geometry.x[:, 0] **= 2
    V = fem.functionspace(domain, ("DG", 0))
    owned = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, 0]
    centres = np.concatenate(comm.allgather(owned))
    jumps = np.diff(np.eye(5)[np.argsort(centres)], axis=0)
    return on_space(V, jumps.T @ (jumps / np.diff(np.sort(centres))[:, None]))


def discontinuous(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 3), ("DG", 1))
    u, v = ufl_arguments(V)
    n = ufl.FacetNormal(V.mesh)
    # The penalty is 2 (p + 1)² |∂K| / |K|.
    facets = 48 * ufl.jump(u) * ufl.jump(v)
    facets -= ufl.dot(ufl.avg(ufl.grad(u)), ufl.jump(v, n))
    facets -= ufl.dot(ufl.avg(ufl.grad(v)), ufl.jump(u, n))
    return on_space(V, dense_form(u.dx(0) * v.dx(0) * ufl.dx + facets * ufl.dS))


def part_of_square(comm, dimension, marker):
    square = unit_mesh(comm, "quadrilateral", 4)
    part = mesh.create_submesh(square, dimension, mesh.locate_entities(square, dimension, marker))[
        0
    ]
    return on_space(fem.functionspace(part, ("P", 1)))


def subdomain(comm):
    return part_of_square(comm, 2, lambda x: (x[0] < 0.3) & (x[1] < 0.6))


def boundary(comm):
    return part_of_square(comm, 1, lambda x: np.isclose(x[1], 0))


def finite(comm, value=None):
    M = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 3.0]])
    value = np.zeros(3) if value is None else value
    return Kind(comm, value, M, 0.7 * np.linalg.inv(M), 0.7, 0.0, np.zeros(3, int), given_mass=M)


def real(comm):
    element = basix.ufl.real_element("interval", (3,))
    return finite(comm, fem.Function(fem.functionspace(unit_mesh(comm, "interval", 6), element)))


def time_matrices(times):
    M, K = np.zeros((2, len(times), len(times)))
    for k, length in enumerate(np.diff(times)):
        M[k : k + 2, k : k + 2] += length / 6 * np.array([[2, 1], [1, 2]])
        K[k : k + 2, k : k + 2] += np.array([[1, -1], [-1, 1]]) / length
    return M, K


def in_time(make):
    def make_series(comm):
        kind, weights = make(comm), np.array([0.01, 0.3, 0.6, 1.0])
        M, K = time_matrices(TIMES)
        C = np.sqrt(np.outer(weights, weights)) * np.linalg.inv(0.1 * K + M)
        return Kind(
            comm,
            hdsa.TimeSeries(TIMES, [kind.value] * len(TIMES)),
            np.kron(kind.mass, M),
            np.kron(kind.covariance, C),
            kind.alpha,
            kind.beta,
            np.repeat(kind.component, len(TIMES)),
            {"alpha_t": weights, "beta_t": 0.1},
            kind.given_mass,
        )

    return make_series


KINDS = {
    "scalar": scalar,
    "vector": vector,
    "mixed": mixed,
    "DG0": piecewise_constant,
    "DG1": discontinuous,
    "subdomain": subdomain,
    "boundary": boundary,
    "finite": finite,
    "real": real,
    "scalar in time": in_time(scalar),
    "vector in time": in_time(vector),
    "finite in time": in_time(finite),
}
