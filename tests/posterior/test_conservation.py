"""Linear constraints on the discrepancy, against dense conditioning."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.blocks import inner
from support.dense import assert_close, dense_operator, gather, whole
from support.meshes import field, unit_mesh
from support.quadratic import DenseStudy, assert_gaussian

FORMS = {
    "mass and moment": lambda v, x: [v * ufl.dx, x * v * ufl.dx, (2 - x) * v * ufl.dx],
    "one component": lambda v, x: [v[1] * ufl.dx],
    "coupled": lambda v, x: [(v[0] + v[1]) * ufl.dx, x * v[0] * ufl.dx],
}
CASES = [
    ("scalar", "mass and moment"),
    ("mixed", "coupled"),
    ("vector in time", "one component"),
    ("vector in time", "coupled"),
]


class ConservingStudy(DenseStudy):
    """θ is conditioned on cᵀδ(z) = 0 for every z. The random data break the constraints."""

    def __init__(self, comm, state, forms):
        super().__init__(comm, state, "finite", changes=[1, 0, 0], alpha_d=0.05)
        V = self.state.space.spatial.V
        forms = FORMS[forms](ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0])
        with pytest.warns(UserWarning, match="The data break constraints"):
            data = hdsa.DiscrepancyData(
                self.data.controls,
                self.data.discrepancies,
                control_mass=self.control.given_mass,
                constraints=forms,
            )
        self.prior, self.offset = self.prior.replace(data=data), 0 * self.offset
        self.constraints = scipy.linalg.orth(gather(self.state.space, data.constraints))

    def theta(self, calibrated=True):
        mean, covariance = super().theta(calibrated)
        c = scipy.linalg.block_diag(self.constraints, np.kron(self.constraints, np.eye(3)))
        gain = covariance @ c @ np.linalg.inv(c.T @ covariance @ c)
        return mean - gain @ c.T @ mean, covariance - gain @ c.T @ covariance


@pytest.mark.rank_independent(but=["vector in time-coupled"])
@pytest.mark.parametrize(("state", "forms"), CASES)
def test_prior_posterior_and_update(comm, state, forms):
    study = ConservingStudy(comm, state, forms)
    u, covariance = study.state, study.prior.state_covariance
    rows = study.evaluation(study.optimum)
    expected = rows @ study.theta(calibrated=False)[1] @ rows.T
    assert_close(dense_operator(u.space, covariance.apply), expected)
    assert covariance.trace() == pytest.approx(np.trace(u.mass @ expected))

    posterior, elsewhere = study.prior.calibrate(), study.optimum + 1
    at, (mean, spread) = study.control_value(elsewhere), study.theta()
    rows = study.evaluation(elsewhere)
    assert_close(whole(u.space, posterior.mean(at)), rows @ mean)
    samples = gather(u.space, posterior.sample(512, at=at).array)
    assert np.abs(study.constraints.T @ samples).max() < 1e-14 * np.abs(samples).max()
    assert_gaussian(samples, rows @ mean, rows @ spread @ rows.T)

    update = hdsa.update_optimum(study.problem, posterior)
    center, spread = study.optimum_moments(np.linalg.inv(study.problem.H))
    assert_close(whole(update.space, update.mean), center)
    assert_close(whole(update.space, update.std()), np.sqrt(np.diag(spread)))


@pytest.mark.rank_independent
def test_samples_where_the_data_are_keep_the_posterior_covariance(comm):
    study = ConservingStudy(comm, "scalar", "mass and moment")
    (mean, spread), rows = study.theta(), study.evaluation(study.optimum)
    samples = gather(study.state.space, study.prior.calibrate().sample(1500).array)
    assert_gaussian(samples, rows @ mean, rows @ spread @ rows.T)


def test_modes_and_precision(comm):
    study = ConservingStudy(comm, "scalar", "mass and moment")
    u, covariance = study.state, study.prior.state_covariance
    C = dense_operator(u.space, covariance.apply)
    variances = scipy.linalg.eigvalsh(u.mass @ C @ u.mass, u.mass)[::-1][:3]
    assert covariance.modes(0.01).values == pytest.approx(np.sqrt(variances / u.alpha))
    assert_close(C @ dense_operator(u.space, covariance.apply_precision) @ C, C)


def test_zero_net_mass_to_rounding_with_a_loose_krylov_solver(comm):
    V = fem.functionspace(unit_mesh(comm, "quadrilateral", 8), ("P", 1))
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    controls = [field(V, lambda x, k=k: 1 + k * x[1]) for k in (1, 2)]
    data = hdsa.DiscrepancyData(
        controls,
        [field(V, lambda x, k=k: np.sin(2 * k * np.pi * x[0])) for k in (1, 2)],
        bcs=[fem.dirichletbc(0.0, ends, V)],
        constraints=[ufl.TestFunction(V) * ufl.dx],
    )
    hyper = hdsa.Hyperparameters(alpha_u=1, beta_u=0.01, alpha_z=1, beta_z=0.01, alpha_d=1e-4)
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3}
    prior = hdsa.DiscrepancyPrior(data, hyper, petsc_options=loose)
    for process in (prior, prior.calibrate()):
        samples = process.sample(4, at=field(V, lambda x: x[0]))
        assert np.abs(inner(comm, data.constraints, samples.array)).max() < 1e-15
        assert not samples.array[data.fixed].any()
        assert samples.norms().min() > 0.01
    mass = fem.assemble_scalar(fem.form(samples[0] * ufl.dx))
    assert abs(comm.allreduce(mass)) < 1e-15
