"""Lists and H(div) fields, through the priors, the files and the pictures."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

import hdsa_dolfinx as hdsa
from support.meshes import field, unit_mesh

pytestmark = pytest.mark.filterwarnings("ignore:alpha_z is a guess", "ignore:.*correlation never")


def data_on(comm):
    """The state is a Raviart-Thomas flux with a pressure, and the control a number with a field."""
    domain = unit_mesh(comm, "triangle", 4)
    S, Q = (fem.functionspace(domain, element) for element in (("RT", 1), ("Lagrange", 1)))
    flux, bump = field(S, lambda x: np.sin(5 * x[:2])), field(Q, lambda x: np.cos(4 * x[0]))
    return hdsa.DiscrepancyData([[2.0, bump]], [[flux, bump]], state_names=["flux", "p"])


def test_a_study_of_lists_loads_on_another_partition(comm, shared_path):
    data = data_on(comm)
    prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data))
    hdsa.save_study(shared_path, prior.calibrate())
    alone = data_on(MPI.COMM_SELF)
    into = {"state": alone.discrepancies[0], "control": alone.controls[0]}
    loaded = hdsa.load_study(shared_path, **into)
    assert np.allclose(loaded.data.discrepancies.array, alone.discrepancies.array, atol=1e-13)
    assert loaded.data.controls[0][0].tolist() == [2.0]
    rebuilt = hdsa.load_study(shared_path, comm=comm)
    for study in (loaded, rebuilt):
        assert study.prior.sample(2).norms() == pytest.approx(prior.sample(2).norms())


def test_results_of_lists(comm, shared_path):
    data = data_on(comm)
    prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data))
    hdsa.write_results(shared_path, prior.survey(3, max_modes=200), samples=2, pictures=False)
    names = {path.name for path in (shared_path / "fields").glob("*.*")}
    assert names == {"state_flux.pvd", "state_p.pvd", "control_z0.csv", "control_z1.pvd"}
    with pytest.raises(ValueError, match="each of them"):
        hdsa.write_field(shared_path / "list.vtu", data.discrepancies[0])


def test_a_mixed_field_with_a_flux_is_written_and_read_back(comm, shared_path):
    parts = [basix.ufl.element(family, "triangle", k) for family, k in (("RT", 1), ("DG", 0))]
    W = fem.functionspace(unit_mesh(comm, "triangle", 3), basix.ufl.mixed_element(parts))
    w = hdsa.MaternCovariance(W, 1.0, 0.1).sample(1)[0]
    hdsa.write_field(shared_path / "w.vtu", w)
    assert np.allclose(hdsa.read_field(shared_path / "w.vtu", W).x.array, w.x.array)
