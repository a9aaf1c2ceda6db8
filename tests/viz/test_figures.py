from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from matplotlib import colormaps

import hdsa_dolfinx as hdsa
from hdsa_dolfinx import viz
from hdsa_dolfinx.examples import steady_1d
from hdsa_dolfinx.viz.points import Bins
from hdsa_dolfinx.viz.style import Scale
from support.meshes import field, unit_mesh, values_at
from support.studies import HYPER, NAMES, TIMES, small_prior


def line(axes, label):
    (found,) = (each for each in axes.lines if each.get_label().strip() == label)
    return found.get_xydata().T


@pytest.fixture(scope="module")
def coupled():
    return small_prior(MPI.COMM_WORLD, "coupled", cells=2).survey(5)


def test_a_plane_field_has_the_colours_of_its_bar_at_its_coordinates(comm):
    square = unit_mesh(comm, "triangle", 3)
    square.geometry.x[:, :2] = square.geometry.x[:, :2] * [4e6, 1e6] + 5e6
    f = field(fem.functionspace(square, ("P", 2)), lambda x: 1e-20 * (x[0] + 2 * x[1]))
    figure = viz.plot_fields({"f": f}, label="cost in $")
    if comm.rank > 0:
        assert figure is None
        return
    (axes,) = figure.axes
    (image,), (bar,) = axes.images, axes.child_axes
    np.testing.assert_allclose(image.get_extent(), [5e6, 9e6, 5e6, 6e6])
    np.testing.assert_allclose(bar.get_ylim(), [15e-14, 21e-14])
    assert bar.get_ylabel() == r"cost in \$"
    pixels = image.get_array()
    for across, up in [(0.1, 0.1), (0.9, 0.2), (0.3, 0.9)]:
        pixel = pixels[int((1 - up) * pixels.shape[0]), int(across * pixels.shape[1]), :3]
        expected = colormaps["viridis"]((4 * across + 2 * up) / 6, bytes=True)[:3]
        np.testing.assert_allclose(pixel, expected, atol=6)


@pytest.mark.serial
def test_slices_show_the_inside_of_a_solid_and_the_surface_does_not(comm):
    V = fem.functionspace(unit_mesh(comm, "hexahedron", 2), ("P", 2))
    bubble = field(V, lambda x: np.prod(x * (1 - x), axis=0))

    def yellow(cut):
        pixels = viz.plot_fields({"f": bubble}, cut=cut).axes[0].images[0].get_array().astype(int)
        return np.mean((pixels[..., 0] > 150) & (pixels[..., 1] > 150) & (pixels[..., 2] < 70))

    assert yellow("x") > 0.005 > 10 * yellow("surface")


@pytest.mark.filterwarnings("ignore:.*stationary")
def test_the_update_has_a_band_of_two_deviations_within_its_bounds(comm):
    example, bounds = steady_1d(comm, cells=10), (0.0, 1.7)
    controls = example.controls(example.problem.optimize())
    data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls])
    posterior = hdsa.DiscrepancyPrior(data, hdsa.Hyperparameters(**HYPER)).calibrate()
    update = hdsa.update_optimum(example.problem, posterior, bounds=bounds)
    x = np.linspace(0, 1, 11)
    mean, std = values_at(update.mean, x), values_at(update.std(), x)
    fitted = values_at(posterior.mean(controls[1]), x)
    spectrum = hdsa.update_optimum(example.problem, posterior, rank=3).hessian_eigenvalues
    figures = viz.plot_update(update), viz.plot_fit(posterior, 1), viz.plot_spectrum(update, 3)
    if comm.rank == 0:
        band, fit, values = (figure.axes[0] for figure in figures)
        np.testing.assert_allclose(np.interp(x, *line(band, "updated")), mean)
        outline = band.collections[0].get_paths()[0].vertices
        ends = [np.sort(outline[np.isclose(outline[:, 0], at), 1])[[0, -1]] for at in x]
        assert (mean + 2 * std).max() > bounds[1]
        np.testing.assert_allclose(ends, np.clip(mean[:, None] + np.outer(std, [-2, 2]), *bounds))
        np.testing.assert_allclose(np.interp(x, *line(fit, "fitted")), fitted)
        np.testing.assert_allclose(values.lines[0].get_ydata(), spectrum, rtol=1e-6)


def test_a_vector_in_time_has_a_row_per_entry(comm):
    figure = viz.plot_controls(small_prior(comm, "vector in time").data)
    if comm.rank == 0:
        first, second = (line(axes, "run 2") for axes in figure.axes)
        np.testing.assert_allclose(first, [TIMES, np.add(TIMES, 1)])
        np.testing.assert_allclose(second, [TIMES, np.sin(np.multiply(TIMES, 6))])


def test_the_views_plot_the_numbers_of_the_chosen_component(comm, coupled):
    state = viz.plot_state_view(coupled, component=NAMES[2])
    time = viz.plot_time_view({"a": coupled, "b": coupled.replace(alpha_u=1.0)}, component=1)
    control = viz.plot_control_view(coupled, component=0, control_component="fy")
    if comm.rank > 0:
        return
    expected = [coupled.state_lengths[2], coupled.state_maxima[2]]
    np.testing.assert_array_equal(line(state.axes[0], "samples"), expected)
    np.testing.assert_array_equal(line(time.axes[1], "data")[1], coupled.data_time_norms[1, :, 0])
    expected = coupled.difference_maxima[0][:, coupled.mode_components == 1]
    drawn = line(control.axes[0], "samples × modes")[1]
    np.testing.assert_array_equal(np.sort(drawn), np.sort(expected, axis=None))
    assert control.axes[0].get_ylabel().endswith(r"<b>u</b> & \$x\$")


def test_a_point_of_the_survey_and_its_perturbation(comm):
    survey = small_prior(comm, "vector").survey(2)
    x, change = np.linspace(0, 1, 13), survey.perturbation(1)
    difference = values_at(survey.difference(0, 1), x)
    figures = viz.plot_survey_point(survey, 0, 1), viz.plot_perturbation(survey, 1)
    if comm.rank == 0:
        np.testing.assert_allclose(np.interp(x, *line(figures[0].axes[0], "sample 0")), difference)
        np.testing.assert_allclose(line(figures[1].axes[0], "mode 1"), [[0, 1, 2], change])
    assert Bins.of(survey, 0).labels == ["0", "1", "2"]


def test_bins_hold_each_mode_once_in_order_of_length(comm):
    survey = small_prior(comm, "dirichlet", cells=40).survey(30).replace(beta_z=1e-3)
    bins = Bins.of(survey, 0)
    assert sorted(np.concatenate(bins.members)) == list(range(len(survey.mode_values)))
    lengths = [survey.mode_lengths[members] for members in bins.members]
    assert 5 <= len(lengths) <= 10
    assert all(lengths[k].max() < lengths[k + 1].min() for k in range(len(lengths) - 1))
    x, y, median = bins.points(survey, 0).density(0)
    values = survey.difference_maxima[0][:, bins.members[0]]
    assert median == np.median(values)
    assert y @ x / x.sum() == pytest.approx(values.mean(), rel=0.05)


def test_bad_choices_raise_on_every_rank(comm, coupled):
    for options, cause in [
        ({"component": "pressure"}, "no component 'pressure'"),
        ({"component": 3}, "no component 3"),
        ({"steps": [4]}, "steps 0 to 3"),
        ({"cut": "w"}, "cut must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            viz.plot_data(coupled.data, **options)
    with pytest.raises(ValueError, match="does not vary in time"):
        viz.plot_time_view(small_prior(comm, "vector").survey(1))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([-1, 3], Scale(-3, 3, "RdBu_r")),
        ([2, 3], Scale(2, 3, "viridis")),
        ([0, 0], Scale(-1, 1, "RdBu_r")),
        ([10, 10], Scale(9, 11, "viridis")),
    ],
)
def test_scales(values, scale):
    assert Scale.of(np.array(values)) == scale
