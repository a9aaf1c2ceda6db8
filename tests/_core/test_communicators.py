"""A long job does not run out of communicators."""

import gc

import pytest
import ufl
from dolfinx import fem, mesh

import hdsa_dolfinx as hdsa
from hdsa_dolfinx._core.communicators import borrowed_copy
from support.communicators import free_communicators

LIMIT = 4096


def solve_on_a_new_mesh(comm):
    # With ghost cells, DOLFINx's own call of ParMETIS loses a communicator.
    domain = mesh.create_unit_interval(comm, 12, ghost_mode=mesh.GhostMode.none)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    residual = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - z) * v) * ufl.dx
    problem = hdsa.SteadyProblem(residual, ((u - 1) ** 2 + z**2) * ufl.dx, state=u, control=z)
    assert problem.objective(problem.optimize()) == pytest.approx(0.5)
    shell = hdsa.MaternCovariance(V, 1.0, 0.1).mat
    shell.mult(*shell.createVecs())


def split_into_groups(comm):
    assert hdsa.RankGroups(comm, comm.size).comm.size == 1


def nest_callbacks(comm):
    with borrowed_copy(comm) as outer, borrowed_copy(comm) as inner:
        assert outer != inner


@pytest.mark.parametrize("work", [solve_on_a_new_mesh, split_into_groups, nest_callbacks])
def test_repeated_work_takes_no_more_communicators(comm, work):
    if free_communicators(LIMIT) == LIMIT:
        pytest.skip("This MPI has too many communicators to count")
    free = []
    for _ in range(6):
        work(comm)
        gc.collect()
        free.append(free_communicators(LIMIT))
    assert comm.allreduce(free[-1] < free[2]) == 0, free


def test_groups_can_be_made_again_after_their_communicator_was_freed(comm):
    hdsa.RankGroups(comm, 1).comm.Free()
    assert hdsa.RankGroups(comm, 1).comm.allreduce(1) == comm.size
