import numpy as np
import pytest
import pyvista

from hdsa_dolfinx.viz.explorer.surfaces import simplified

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("cellwise", [False, True])
def test_a_simplified_plane_keeps_its_area_and_a_linear_field(cellwise):
    plane = pyvista.Plane(i_resolution=200, j_resolution=200)
    plane["0"] = (plane.cell_centers() if cellwise else plane).points[:, 0]
    simple = simplified(plane, cellwise)
    assert simple.n_cells == 2 * 64**2 and simple.area == pytest.approx(1, abs=0.02)
    x = (simple.cell_centers() if cellwise else simple).points[:, 0]
    np.testing.assert_allclose(simple["0"], x, atol=1 / 64 if cellwise else 1e-6)
