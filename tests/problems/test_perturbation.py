"""Derivatives in the coefficients of added terms, against central differences."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.blocks import column_maxima
from hdsa_dolfinx.problems.forms.perturbation import Perturbation


def make(comm, kind):
    V = fem.functionspace(mesh.create_unit_interval(comm, 8), ("Lagrange", 1))
    u, old, z, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    z.interpolate(lambda x: 1 + x[0])
    if kind == "finite":
        z = fem.Constant(V.mesh, 2.0)
    bcs = [fem.dirichletbc(0.5, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - z * v) * ufl.dx
    J = (u**2 * z + (u - 1) ** 2) * ufl.dx
    terms = [u.dx(0) * v * ufl.dx, u**2 * z * v * ufl.ds]
    if kind != "transient":
        return hdsa.SteadyProblem(F, J, u, z, bcs), terms
    problem = hdsa.TransientProblem(
        F + 5 * (u - old) * v * ufl.dx,
        state=u,
        old_state=old,
        control=z,
        times=[0, 0.2, 0.4, 0.6],
        running_cost=J,
        bcs=bcs,
        control_varies=True,
    )
    return problem, [*terms, old * u * v * ufl.dx]


@pytest.mark.parametrize("kind", ["steady", "finite", "transient"])
def test_changes_of_the_state_and_the_gradient(comm, kind):
    problem, terms = make(comm, kind)
    weak = problem.weak_form
    added = Perturbation(
        [weak.from_user(term, "term") for term in terms], weak.state, weak.compiler
    )
    extended, z = problem.with_terms(added.form), problem.initial_control()
    at, direction = np.full(len(terms), 0.3), np.linspace(1, -2, len(terms))

    def point(step):
        added.coefficients.value = at + step * direction
        return extended.linearize(z)

    ahead, behind, middle = point(1e-5), point(-1e-5), point(0)
    states, gradients = middle.perturbed(added, direction[:, None])
    for found, expected in (
        (states, ahead.state - behind.state),
        (extended.perturbed_states(z, middle.state, added, direction[:, None]), 2e-5 * states),
        (gradients, ahead.gradient - behind.gradient),
    ):
        error, size = column_maxima(comm, np.hstack([found - expected / 2e-5, found]))
        assert error < 1e-7 * size
    written = weak.for_user(weak.residual + added.form)
    private = {variable.function for variable in (weak.state, *weak.old_states, *weak.controls)}
    assert not private & set(written.coefficients())
