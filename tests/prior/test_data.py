import gc
import resource
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from support.meshes import field, unit_mesh

HYPER = hdsa.Hyperparameters(alpha_u=1, beta_u=0.1, alpha_z=1, beta_z=0.1, alpha_d=1e-3)


@pytest.fixture
def f(comm):
    return field(fem.functionspace(unit_mesh(comm, "interval", 9), ("P", 1)), lambda x: x[0])


def test_the_mean_is_signed_and_weighted_by_volume(comm):
    domain = unit_mesh(comm, "interval", 9)
    domain.geometry.x[:, 0] **= 3
    V = fem.functionspace(domain, ("P", 1))
    runs = [field(V, lambda x: x[0]), field(V, lambda x: -4 * x[0])]
    assert hdsa.DiscrepancyData(runs, runs).mean == pytest.approx(-0.75)
    assert hdsa.DiscrepancyData(runs, runs, center=False).mean == 0


def test_values_are_copied(f):
    data = hdsa.DiscrepancyData([f], [f])
    f.x.array[:] = 0
    more = data.with_run(f, f)
    assert len(data) == 1
    assert more.controls.norms() == pytest.approx([3**-0.5, 0])


def test_bad_data(f):
    other = fem.Function(fem.functionspace(f.function_space.mesh, ("P", 2)))
    early, late = (hdsa.TimeSeries([0, end], [f, f]) for end in (1, 2))
    for controls, discrepancies, options, message in [
        ([], [], {}, "No data"),
        ([f, f], [f], {}, "2 controls and 1 discrepancies"),
        (f, f, {}, "must be a list"),
        ([f, f], [f, other], {}, r"discrepancies\[1\] is in a different function space"),
        ([f, f], [early, late], {}, "different time grid"),
        ([np.ones(2), np.ones(3)], [f, f], {}, "must have length 2"),
        ([np.array([np.inf])], [f], {}, "NaN or infinite"),
        ([np.ones(2)], [f], {"control_mass": -np.eye(2)}, "positive definite"),
        ([f], [f], {"control_mass": np.eye(2)}, "for finite vectors"),
        ([f], [f], {"state_names": ["a", "b"]}, "state_names has length 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            hdsa.DiscrepancyData(controls, discrepancies, **options)


@pytest.mark.parametrize(
    ("times", "message"),
    [([0, 1, 1], "strictly increasing"), ([0, np.nan, 1], "NaN"), ([0, 1], "one value per time")],
)
def test_bad_times(f, times, message):
    with pytest.raises(ValueError, match=message):
        hdsa.TimeSeries(times, [f] * 3)


def test_hyperparameters_must_fit_the_data(f):
    data = hdsa.DiscrepancyData([f], [hdsa.TimeSeries([0, 1, 3], [f] * 3)])
    for changes, message in [
        ({}, "beta_t is needed"),
        ({"beta_t": 1, "alpha_t": [1, 2]}, "alpha_t has length 2, but there are 3 times"),
        ({"beta_t": 1, "alpha_d": [1, 2]}, "alpha_d has length 2, but there is 1 component"),
    ]:
        with pytest.raises(ValueError, match=message):
            hdsa.DiscrepancyPrior(data, HYPER.replace(**changes))


def test_a_thousand_priors_exhaust_neither_communicators_nor_memory(f):
    def peak_after(count):
        for index in range(count):
            data = hdsa.DiscrepancyData([f], [f])
            prior = hdsa.DiscrepancyPrior(data, HYPER.replace(beta_u=1 / (index + 1)))
            samples = prior.sample(1)
        assert np.isfinite(samples.array).all()
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    holder = hdsa.DiscrepancyData([f], [f])
    gc.collect()
    before = peak_after(50)
    assert peak_after(1000) - before < 20_000
    assert len(holder) == 1


def test_constraints_are_checked_against_the_data(f):
    mass = ufl.TestFunction(f.function_space) * ufl.dx
    balanced = field(f.function_space, lambda x: x[0] - 0.5)
    with warnings.catch_warnings(action="error"):
        assert not hdsa.DiscrepancyData([f], [balanced], constraints=[mass]).center
    with pytest.warns(UserWarning, match=r"break constraints\[0\]: it reaches 0.5 "):
        series = hdsa.TimeSeries([0, 1], [balanced, f])
        data = hdsa.DiscrepancyData([f], [series], constraints=[mass])
    kept = data.comm.allreduce(data.constraints.T @ data.discrepancies.array)
    assert kept[:, 0] == pytest.approx([0, 0.5])
    with pytest.raises(ValueError, match="one test function"):
        hdsa.DiscrepancyData([f], [f], constraints=[f * ufl.dx])
