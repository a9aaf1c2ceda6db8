"""The band around a shape: its width, and its way into the folder, the report and the explorer."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.io.archive.answer import load_answer
from hdsa_dolfinx.io.archive.shape import shape_band
from hdsa_dolfinx.viz.explorer.shape_chart import shape_chart
from support.meshes import unit_mesh


def taller(comm, cell):
    """A block whose height is the one parameter, after one run."""
    domain = unit_mesh(comm, cell, 2)
    V, x = fem.functionspace(domain, ("P", 1)), ufl.SpatialCoordinate(domain)
    u, v, last = fem.Function(V), ufl.TestFunction(V), len(x) - 1
    shape = hdsa.ShapeControl(domain, basis=[x[last] * ufl.unit_vector(last, len(x))])
    residual = (inner(grad(u), grad(v)) - 4 * v) * dx + u * v * ds
    problem = hdsa.SteadyProblem(residual, (u - (4.4 / (2 + 2 * last))) ** 2 * dx, u, shape)
    start = problem.optimize()
    error = problem.solve(start)
    error.x.array[:] *= -0.05
    return hdsa.correct_optimum(problem, hdsa.DiscrepancyData([start], [error]))


def test_the_band_is_the_spread_of_the_boundary_along_its_normal(comm):
    update = taller(comm, "triangle")
    band = shape_band(update, factor=update.step.principal)
    on_top = (band.given[band.simplices, 1] == 1).all(axis=1)
    assert on_top.sum() == 2 and np.array_equal(band.moving, on_top)
    assert np.allclose(band.std[on_top], update.std()[0]) and np.allclose(band.std[~on_top], 0)
    heights = np.unique(band.strips()[on_top, :, 1].round(12))
    assert heights == pytest.approx(1 + update.mean[0] + np.array([-2, 2]) * update.std()[0])
    assert shape_band(update).std[on_top] == pytest.approx(band.std[on_top], rel=0.3)


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "kind"), [("triangle", "scatter"), ("tetrahedron", "mesh3d")])
def test_the_folder_has_the_band(comm, tmp_path, cell, kind):
    update = taller(comm, cell)
    hdsa.write_results(tmp_path, update)
    assert 'alt="shape"' in (tmp_path / "report.html").read_text()
    saved = load_answer(tmp_path, comm).shape
    assert np.array_equal(saved.std, shape_band(update).std)
    assert shape_chart(saved)["data"][0]["type"] == kind
