"""An ensemble's objective, derivatives and constraints, its groups of ranks, and its errors."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags

import hdsa_dolfinx as hdsa
from support.dense import assert_close, whole
from support.ensembles import Rod, data_of, discrepancies, paper_update
from support.meshes import field, values_at


@pytest.fixture(scope="module")
def rod():
    return Rod(MPI.COMM_WORLD)


def test_the_objective_is_the_weighted_sum_with_exact_derivatives(rod):
    problem, z = rod.pair([-2.0, 1.0, 3.0], [1, 0, 3])[0], rod.wave
    assert problem.weights == pytest.approx([0.25, 0, 0.75])
    each = [member.objective(z) for member in problem.problems]
    assert problem.objective(z) == pytest.approx(each[0] / 4 + 3 * each[2] / 4)
    for state, member in zip(problem.solve(z), problem.problems, strict=True):
        assert_close(*(whole(member.state_space, u) for u in (state, member.solve(z))))
    assert hdsa.check_derivatives(problem, z).wrong == ()


@pytest.mark.serial
def test_each_members_constraints_hold_and_shared_ones_count_once(rod, comm):
    u, z = rod.u, rod.z
    limits = [hdsa.Constraint(z * ufl.dx, upper=6.0), hdsa.Constraint(u * ufl.dx, upper=1.6)]
    low, high = rod.pair([-2.0, 1.0, 1.0, 3.0], member={"constraints": limits})
    optimum = low.optimize(bounds=(3.0, None))

    def values(problem, control):
        column = problem.control_space.pack([control], "z")
        return problem.constraint_values(problem.forward(column), column)

    assert len(values(low, optimum)) == 5
    assert values(low, optimum)[1:].max() == pytest.approx(1.6, rel=1e-7)
    update = hdsa.correct_optimum(low, data_of(low, high, rod.controls(optimum)), bounds=(3, None))
    best = high.optimize(bounds=(3.0, None))
    assert_close(*(whole(low.control_space, each) for each in (update.mean, best)), 1e-2)
    assert values(high, update.mean) == pytest.approx(values(high, best), rel=1e-3)


def test_groups_of_ranks_solve_their_own_members_and_agree(comm):
    groups, speeds, found = hdsa.RankGroups(comm, comm.size), [-2.0, 0.0, 1.0, 3.0], []
    rod = Rod(groups.comm)
    for options in ({}, {"groups": groups}):
        low, high = rod.pair(speeds, [1, 2, 3, 4], **options)
        for index, member in enumerate(low.problems):
            if options and index not in groups.share(range(4)):
                member.forward = member.linearize = member.with_terms = None
        data = data_of(low, high, rod.controls(low.optimize()))
        updates = hdsa.correct_optimum(low, data), paper_update(low, data)
        assert len(updates[0].terms)
        found.append([values_at(f, [0, 0.5, 1]) for u in updates for f in (u.mean, u.std())])
    assert_close(*map(np.array, found), 1e-6)
    if comm.size > 1:
        rod.z.x.array[:] = comm.rank
        with pytest.raises(ValueError, match="must make the same calls"):
            low.solve(rod.z)
    if comm.size == 3:
        uneven = hdsa.RankGroups(comm, 2)
        with pytest.raises(ValueError, match="groups of equal size"):
            Rod(uneven.comm).pair(speeds, groups=uneven)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -1]}, r"weights\[1\] is -1"),
        ({"weights": [np.nan, 1]}, r"weights\[0\] is nan"),
        ({"weights": [1, np.inf]}, r"weights\[1\] is inf"),
        ({"weights": [0, 0]}, "all zero"),
        ({"weights": [1, 2, 3]}, "each of 2 members"),
        ({"correlation": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"correlation": np.eye(3)}, "each of 2 members"),
    ],
)
def test_bad_weights_and_correlations_are_named(rod, options, message):
    with pytest.raises(ValueError, match=message):
        hdsa.EnsembleProblem([rod.member(1.0)] * 2, **options)


def test_members_that_do_not_go_together_are_named(rod):
    other = fem.Function(fem.functionspace(rod.V.mesh, ("DG", 0)))
    u, v = rod.u, rod.v
    odd = hdsa.SteadyProblem((u - other) * v * ufl.dx, u**2 * ufl.dx, u, other)
    with pytest.raises(ValueError, match="space of the control, but that of member 1"):
        hdsa.EnsembleProblem([rod.member(1.0), odd])
    with pytest.raises(TypeError, match=r"problems\[1\] must be a single problem"):
        hdsa.EnsembleProblem([odd, None])
    with pytest.raises(ValueError, match="a problem per member"):
        hdsa.EnsembleProblem([])


def test_a_missing_member_is_named_where_all_are_needed(rod):
    low, high = rod.pair([-2.0, 1.0, 3.0])
    controls = rod.controls(rod.wave)
    runs = discrepancies(low, high, controls)
    runs[1][2] = None
    with pytest.raises(ValueError, match="state lacks member 2"):
        low.objective(controls[1], runs[1])
    with pytest.raises(ValueError, match=r"Run 2 \(index 1\) lacks member 2"):
        paper_update(low, hdsa.DiscrepancyData(controls, runs))
    with pytest.raises(ValueError, match=r"discrepancies\[1\] must be a list .* 3 members, not 2"):
        hdsa.DiscrepancyData(controls, [runs[0], runs[1][:2]], problem=low)
    with pytest.raises(ValueError, match="every entry is None"):
        hdsa.DiscrepancyData(controls, [runs[0], [None] * 3])


def test_members_share_the_matrices_that_are_equal_and_no_others(rod):
    members = [rod.member(speed) for speed in (1.0, 1.0, 2.0)]
    control = np.ones((members[0].control_space.size, 1))
    equations = [member.linearize(control)._equation for member in members]
    sources = [id(matrix) for each in equations for matrix in each.partials.values()]
    first, second, third = (each.jacobian.assembled for each in equations)
    assert len(set(sources)) == 1 and first is second and first is not third


def test_members_that_differ_only_in_their_tags_share_no_matrix(rod):
    mesh, u, z, v = rod.V.mesh, rod.u, rod.z, rod.v

    def cooled_at(end):
        facets = locate_entities_boundary(mesh, 0, lambda x: np.isclose(x[0], end))
        ds = ufl.ds(subdomain_data=meshtags(mesh, 0, facets, 1))
        residual = (u.dx(0) * v.dx(0) - z * v) * ufl.dx + u * v * ds(1)
        return hdsa.SteadyProblem(residual, (u**2 + z**2) * ufl.dx, u, z)

    problem = hdsa.EnsembleProblem([cooled_at(0.0), cooled_at(1.0)])
    states = problem.solve(field(rod.V, lambda x: 1 + 0 * x[0]))
    for state, end in zip(states, (1.0, 0.0), strict=True):
        exact = field(rod.V, lambda x, end=end: 1.5 - (x[0] - end) ** 2 / 2)
        assert_close(*(whole(problem.control_space, each) for each in (state, exact)))
