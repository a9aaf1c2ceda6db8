"""Candidates follow the user's form: its weight, its subdomains, its sub-meshes and its control."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.posterior.terms.families.contact import Contact
from hdsa_dolfinx.posterior.terms.families.field import fields_of
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.problems.forms.compiled import VectorForm
from support.dense import assert_close
from support.meshes import field, unit_mesh
from support.rod import Rod, corrected, data_at, gap_left


def coefficients(update):
    return {term.name: term.coefficient for term in update.terms}


@pytest.mark.rank_independent
def test_terms_take_the_weight_of_a_sphere(comm):
    rod = Rod(comm)
    u, v, r = rod.u, rod.v, 0.1 + ufl.SpatialCoordinate(rod.V.mesh)[0]
    residual = r * r * u.dx(0) * v.dx(0) * ufl.dx - rod.z * v * r**2 * ufl.dx
    rod.low, rod.high = rod.problem(residual), rod.problem(residual + 3 * u**3 * v * r**2 * ufl.dx)
    update = corrected(rod, 2)
    assert coefficients(update)["cubic sink"] == pytest.approx(3, rel=1e-2)
    assert update.terms[0].firm and abs(gap_left(rod, update)) < 1e-5


@pytest.mark.parametrize("wrong", [1, 6])
def test_every_tagged_subdomain_has_a_factor(comm, wrong):
    rod = Rod(comm)
    cells = np.arange(len(rod.V.dofmap.list), dtype=np.int32)
    labels = 1 + (6 * mesh.compute_midpoints(rod.V.mesh, 1, cells)[:, 0]).astype(np.int32)
    dx = ufl.Measure("dx", rod.V.mesh, subdomain_data=mesh.meshtags(rod.V.mesh, 1, cells, labels))
    flux = rod.u.dx(0) * rod.v.dx(0)
    residual = flux * dx - sum(rod.z * rod.v * dx(tag) for tag in range(1, 7))
    rod.low, rod.high = rod.problem(residual), rod.problem(residual + 2 * flux * dx(wrong))
    update = corrected(rod, 2)
    assert coefficients(update) == pytest.approx(
        {f"factor on the flux in subdomain {wrong}": 2}, 1e-3
    )


def test_a_field_on_a_sub_mesh_gets_its_own_terms(comm):
    domain = unit_mesh(comm, "interval", 24)
    half, links, *_ = mesh.create_submesh(
        domain, 1, mesh.locate_entities(domain, 1, lambda x: x[0] > 0.49)
    )
    V, W = (fem.functionspace(each, ("Lagrange", 1)) for each in (domain, half))
    u, w, z = fem.Function(V), fem.Function(W), fem.Function(V)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, W))
    dx, on_half = ufl.dx(domain), ufl.dx(half)
    residual = (u.dx(0) * v.dx(0) + u * v - z * v) * dx + (
        w.dx(0) * q.dx(0) / 10 + (w - u) * q
    ) * on_half
    objective = (w - field(W, lambda x: 2 * x[0])) ** 2 * on_half + (1e-1 * u**2 + 1e-3 * z**2) * dx

    class Pair:
        low, high = (
            hdsa.SteadyProblem(ufl.extract_blocks(each), objective, [u, w], z, entity_maps=[links])
            for each in (residual, residual + 0.5 * w.dx(0) * q * on_half)
        )

    update = corrected(Pair, 2)
    [speed] = [
        value for name, value in coefficients(update).items() if name.startswith("advection")
    ]
    assert speed == pytest.approx(0.5, rel=1e-2) and abs(gap_left(Pair, update)) < 1e-5


@pytest.mark.rank_independent
def test_another_power_of_a_size_is_found(comm):
    rod = Rod(comm)
    z = fem.Constant(rod.V.mesh, np.ones(2))
    depth = z[0] + z[1] * ufl.SpatialCoordinate(rod.V.mesh)[0]
    objective = (rod.u**2 + 0.01 * ufl.inner(z, z)) * ufl.dx
    bending = (rod.u.dx(0) * rod.v.dx(0) - rod.v / depth**3) * ufl.dx
    rod.low, rod.high = (
        hdsa.SteadyProblem(each, objective, rod.u, z, rod.bcs)
        for each in (bending, bending - 0.5 * rod.v / depth * ufl.dx)
    )
    update = corrected(rod, 3, bounds=(0.3, 3.0))
    assert any("size" in name for name in coefficients(update))
    assert abs(gap_left(rod, update, (0.3, 3.0))) < 1e-3


def test_a_spring_gives_the_stops_force_at_the_run_and_none_clear_of_it(comm):
    rod = Rod(comm, cells=48)
    depth = rod.u - field(rod.V, lambda x: 0.6 + 30 * (x[0] - 0.7) ** 2)
    force = 2e3 * (depth + ufl.sqrt(depth**2 + 1e-6)) / 2
    stop = force * rod.v * ufl.dx(scheme="vertex", degree=1)
    rod.high, weak = rod.problem(rod.residual + stop), rod.low.weak_form
    runs = Runs(data_at(rod, [rod.low.optimize()]), rod.low)
    springs = list(Contact().candidates(*fields_of(weak, runs)))

    def assembled(form, state):
        weak.state.load(state)
        return np.concatenate(
            comm.allgather(VectorForm(form, weak.state, weak.compiler).assemble())
        )

    true = assembled(weak.from_user(stop, "stop"), runs.states)
    for spring in (springs[0], springs[-1]):
        assert_close(assembled(spring.form, runs.states), true * (true > true.max() / 10), 1e-6)
    assert assembled(springs[0].form, runs.states - 1).max() < true.max() / 100
