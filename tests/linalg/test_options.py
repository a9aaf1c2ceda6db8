import pytest
from petsc4py import PETSc

from hdsa_dolfinx.linalg.options import SolverOptions


@pytest.fixture
def database():
    database = PETSc.Options()
    database["Mine_KSP_type"] = "bcgs"
    before = database.getAll()
    yield database
    after = database.getAll()
    del database["mine_ksp_type"]
    assert after == before


@pytest.mark.parametrize("prefix", ["mine_", "MINE_"])
def test_names_ignore_case_as_in_petsc(database, prefix):
    options = SolverOptions(prefix=prefix)
    assert options.requested() and not options.requested("eps_")
    assert options.get("ksp_type") == "bcgs" and options.get("pc_type") is None
    with options.applied({"ksp_type": "cg"}):
        assert database["mine_ksp_type"] == "bcgs"
    given = SolverOptions({"Ksp_Type": "gmres", "-PC_TYPE": "sor"}, prefix)
    with given.applied({"ksp_type": "cg", "pc_type": "lu"}):
        assert (database["mine_ksp_type"], database["mine_pc_type"]) == ("gmres", "sor")
