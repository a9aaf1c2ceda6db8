from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from hdsa_dolfinx.io.archive import survey as survey_file
from hdsa_dolfinx.io.archive.survey import load_survey, save_survey
from support.meshes import values_at
from support.studies import assert_same_survey, small_prior

# small_prior(COMM_SELF, "dirichlet").survey(2, seed=1).replace(alpha_u=8.0), saved by version 0.1.
STORED = Path(__file__).parents[2] / "formats" / "survey-v1.hdsa"


@pytest.mark.parametrize("kind", ["coupled", "boundary", "vector in time"])
def test_a_survey_opens_on_one_rank_and_goes_on(comm, shared_path, kind):
    survey = small_prior(comm, kind, cells=3).survey(2).replace(alpha_z=0.5, beta_z=0.2)
    save_survey(shared_path, survey)
    loaded = load_survey(shared_path, MPI.COMM_SELF)
    assert loaded.hyperparameters == survey.hyperparameters
    assert_same_survey(loaded, survey)
    assert not loaded.needs_solves(survey.hyperparameters.replace(beta_z=0.1))
    assert_same_survey(loaded.replace(beta_u=0.1), survey.replace(beta_u=0.1))


def test_version_1_still_opens(comm):
    loaded = load_survey(STORED, comm)
    expected = small_prior(comm, "dirichlet").survey(2, seed=1).replace(alpha_u=8.0)
    assert_same_survey(loaded, expected)
    x = np.linspace(0, 1, 13)
    for field in (lambda s: s.sample(1), lambda s: s.difference(1, 2), lambda s: s.perturbation(3)):
        found, wanted = (values_at(field(survey), x) for survey in (loaded, expected))
        np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_a_truncated_or_newer_file_is_refused(comm, shared_path, monkeypatch):
    if comm.rank == 0:
        (shared_path / "survey.hdsa").write_bytes(STORED.read_bytes()[:-100])
    comm.barrier()
    with pytest.raises(ValueError, match="truncated"):
        load_survey(shared_path, comm)
    with monkeypatch.context() as future:
        future.setattr(survey_file, "FORMAT_VERSION", 2)
        save_survey(shared_path, load_survey(STORED, comm))
    with pytest.raises(ValueError, match="version 2, which is newer"):
        load_survey(shared_path, comm)
