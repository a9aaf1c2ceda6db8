"""Tiny priors on each kind of state and control."""

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

import hdsa_dolfinx as hdsa
from support.meshes import field, interval_with_empty_rank, unit_mesh

KINDS = ["field", "dirichlet", "coupled", "boundary", "vector", "vector in time", "field in time"]
NAMES = ("<b>u</b> & $x$", "<img src=x onerror=window.hacked=1>", "{{ 6 * 7 }}/T")
TIMES = [0.0, 0.2, 0.5, 1.0]
HYPER = {"alpha_u": 2.0, "beta_u": 0.02, "alpha_z": 3.0, "beta_z": 0.05, "alpha_d": 1e-4}


def wave(V, k):
    return field(V, lambda x: 0.5 + np.cos(k * x[0] + 2 * x[1] + x[2]))


def in_time(make):
    return hdsa.TimeSeries(TIMES, [make(t) for t in TIMES])


def coupled_state(W, k, t):
    state = fem.Function(W)
    state.sub(0).interpolate(lambda x: t * np.array([np.cos(k * x[0]), np.sin(k * x[1])]))
    state.sub(1).interpolate(lambda x: 1e6 * t * np.cos(k * x[0] + 3 * x[1]))
    return state


def small_prior(comm, kind, cells=6):
    """A prior with two runs. "coupled" is transient, with three oddly named components."""
    runs, options, hyper = (4, 6), {}, dict(HYPER)
    flat = kind in ("field", "coupled", "boundary")
    domain = (
        unit_mesh(comm, "triangle", cells) if flat else interval_with_empty_rank(comm, 2 * cells)
    )
    V = fem.functionspace(domain, ("P", 1))
    controls, states = [wave(V, k + 1) for k in runs], [wave(V, k) for k in runs]
    if kind == "dirichlet":
        left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        options = {"bcs": [fem.dirichletbc(0.0, left, V)], "center": True}
        states = [field(V, lambda x, k=k: np.sin(k * x[0])) for k in runs]
    elif kind == "coupled":
        parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), V.ufl_element()]
        W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        states = [in_time(lambda t, k=k: coupled_state(W, k, t)) for k in runs]
        Z = fem.functionspace(domain, ("P", 1, (2,)))
        controls = [field(Z, lambda x, k=k: np.cos([k * x[0], 2 * k * x[1]])) for k in runs]
        options = {"state_names": NAMES, "control_names": ("f<i>x", "fy")}
        hyper |= {"alpha_u": (1.0, 2.0, 1e12), "beta_z": (0.05, 0.1), "beta_t": 0.1}
        hyper |= {"alpha_t": (0.1, 0.3, 0.6, 1.0)}
    elif kind == "boundary":
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
        Z = fem.functionspace(mesh.create_submesh(domain, 1, facets)[0], ("P", 1))
        controls = [field(Z, lambda x, k=k: np.cos(k * x[1])) for k in runs]
    elif kind == "vector":
        controls = [np.array([1.0, 2.0, k]) for k in runs]
        options, hyper["beta_z"] = {"control_mass": np.diag([1.0, 2.0, 3.0]) + 0.5}, 0.0
    elif kind == "vector in time":
        controls = [in_time(lambda t, k=k: np.array([1 + t, np.sin(k * t)])) for k in runs]
        hyper |= {"beta_z": 0.0, "beta_t": 0.1}
    elif kind == "field in time":
        controls = [in_time(lambda t, k=k: wave(V, k + t)) for k in runs]
        hyper |= {"beta_t": 0.1}
    data = hdsa.DiscrepancyData(controls, states, **options)
    return hdsa.DiscrepancyPrior(data, hdsa.Hyperparameters(**hyper))


METRICS = ["state_maxima", "state_lengths", "data_maxima", "data_lengths", "time_norms"]
METRICS += ["mode_values", "mode_lengths", "mode_components", "difference_maxima"]


def assert_same_survey(survey, expected):
    for name in METRICS:
        np.testing.assert_allclose(getattr(survey, name), getattr(expected, name), rtol=1e-5)
    assert survey.capped == expected.capped
