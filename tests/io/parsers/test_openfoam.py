import shutil

from mpi4py import MPI

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx._core.collective import on_root
from support.fields import assert_equals, space
from support.solvers import needs, run

pytestmark = needs("laplacianFoam")

BLOCKS = """vertices ((0 0 0) (.5 0 0) (1 0 0) (0 1 0) (.5 1 0) (1 1 0)
    (0 0 .1) (.5 0 .1) (1 0 .1) (0 1 .1) (.5 1 .1) (1 1 .1));
blocks (hex (0 1 4 3 6 7 10 9) (2 4 1) simpleGrading (1 1 1)
    hex (1 2 5 4 7 8 11 10) steel (2 4 1) simpleGrading (1 1 1));
boundary (left {type wall; faces ((0 6 9 3));} right {type patch; faces ((2 5 11 8));}
    sides {type symmetry; faces ((0 1 7 6) (1 2 8 7) (3 9 10 4) (4 10 11 5));});
defaultPatch {name flat; type empty;}"""


def put(path, text, kind="dictionary"):
    path.parent.mkdir(parents=True, exist_ok=True)
    header = f"FoamFile {{version 2.0; format ascii; class {kind}; object {path.name};}}"
    path.write_text(f"{header}\n{text}\n")


def put_field(path, kind, value, left, right):
    sides = f"left {{{left}}} right {{{right}}} sides {{type symmetry;}} flat {{type empty;}}"
    text = f"dimensions [0 0 0 1 0 0 0]; internalField uniform {value}; boundaryField {{{sides}}}"
    put(path, text, f"vol{kind}Field")


def meshed(case, scheme="steadyState", written="writeFormat ascii;"):
    """Conduction from T = 1 at x = 0 to T = 3 at x = 1, which settles within a step."""
    put(case / "system/blockMeshDict", BLOCKS)
    times = "startFrom startTime; startTime 0; stopAt endTime; endTime 2; deltaT 1;"
    put(case / "system/controlDict", f"{times} writeControl timeStep; writeInterval 1; {written}")
    schemes = f"ddtSchemes {{default {scheme};}} gradSchemes {{default Gauss linear;}}"
    schemes += " divSchemes {} laplacianSchemes {default Gauss linear corrected;}"
    put(case / "system/fvSchemes", schemes)
    solver = "solver PCG; preconditioner DIC; tolerance 1e-12;"
    put(case / "system/fvSolution", f"solvers {{T {{{solver}}}}} SIMPLE {{}}")
    put(case / "constant/transportProperties", "DT 1e9;")
    fixed = "type fixedValue; value uniform {};".format
    put_field(case / "0/T", "Scalar", 0, fixed(1), fixed(3))
    run(case, "blockMesh")
    return case


def solved(case, *options):
    run(meshed(case, *options), "laplacianFoam")
    return case


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    return on_root(MPI.COMM_WORLD, lambda: solved(tmp_path_factory.mktemp("case")))


def exact(x):
    return 1 + 2 * x[0]


@pytest.mark.filterwarnings("error")
def test_a_steady_case_gives_its_last_iteration_and_its_zones(comm, steady):
    assert_equals(hdsa.read_field(steady, space(comm), "T"), exact, 1e-5)
    cells = space(comm, "quadrilateral", 4, ("DG", 0))
    assert_equals(hdsa.read_field(steady / "any.foam", cells, "T", reduce="mean"), exact, 1e-5)
    mesh, tags = hdsa.read_mesh(steady, comm, tags=True)
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    assert np.array_equal(tags.values, centres[:, 0] > 0.5)
    with pytest.raises(ValueError, match=r"has no field 't'.*Did you mean 'T'"):
        hdsa.read_field(steady, cells, "t")


@pytest.mark.serial
@pytest.mark.parametrize("written", ["writeFormat binary;", "writeCompression on;"])
def test_a_transient_case_gives_a_series(comm, tmp_path, written):
    V = space(comm, "quadrilateral", 4, ("DG", 0))
    series = hdsa.read_field(solved(tmp_path, "Euler", written), V, "T")
    assert list(series.times) == [0, 1, 2]
    assert not series[0].x.array.any()
    assert_equals(series[2], exact, 1e-5)
    assert list(hdsa.read_field(tmp_path, V, "gradTx").times) == [1, 2]
    assert np.allclose(hdsa.read_field(tmp_path, V, "gradTx", times="last").x.array, 2)


@pytest.mark.serial
def test_a_decomposed_case_needs_no_reconstruction(comm, steady, tmp_path):
    case = shutil.copytree(steady, tmp_path / "case")
    parts = "numberOfSubdomains 2; method simple; coeffs {n (2 1 1);}"
    put(case / "system/decomposeParDict", parts)
    run(case, "decomposePar", "-latestTime")
    shutil.rmtree(case / "2")
    shutil.rmtree(case / "1")
    assert_equals(hdsa.read_field(case, space(comm), "T"), exact, 1e-5)
    assert hdsa.read_mesh(case, comm).topology.index_map(0).size_global == 50
    (case / "processor1/2/T").unlink()
    with pytest.raises(ValueError, match="processor1/2 lacks T"):
        hdsa.read_field(case, space(comm), "T")


@pytest.mark.serial
def test_walls_tensors_and_a_run_that_wrote_nothing(comm, steady, tmp_path):
    case, free = shutil.copytree(steady, tmp_path / "case"), "type zeroGradient;"
    put_field(case / "2/U", "Vector", "(1 2 0)", "type noSlip;", free)
    U = hdsa.read_field(case, space(comm, n=4, element=("P", 1, (2,))), "U")
    assert_equals(U, lambda x: np.outer([1, 2], x[0] > 0.1), 1e-6)
    put_field(case / "2/R", "SymmTensor", "(1 2 3 4 5 6)", free, free)
    listed = f"nonuniform List<symmTensor> 16({'(1 2 3 4 5 6)' * 16})"
    (case / "2/S").write_text((case / "2/R").read_text().replace("uniform (1 2 3 4 5 6)", listed))
    with pytest.raises(ValueError, match="S has another field's name"):
        hdsa.read_field(case, space(comm), "R")
    (case / "2/S").write_text((case / "2/S").read_text().replace("object R", "object S"))
    for name in "RS":
        tensor = hdsa.read_field(case, space(comm, element=("P", 1, (3, 3))), name)
        assert np.allclose(tensor.x.array.reshape(-1, 9), [1, 2, 3, 2, 4, 5, 3, 5, 6])
    (case / "2/T").write_bytes((case / "2/T").read_bytes()[:-500])
    with pytest.raises(ValueError, match="damaged"):
        hdsa.read_field(case, space(comm), "T")
    shutil.rmtree(case / "2")
    shutil.rmtree(case / "1")
    with pytest.warns(UserWarning, match="only the initial values of T"):
        hdsa.read_field(case, space(comm), "T")
