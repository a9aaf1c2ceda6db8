"""The explorer's views of a survey, as figures.

Each function is collective, and returns the figure on rank 0 and ``None`` on the other ranks.
``component`` is the name or position of a component of the state.
"""

from collections.abc import Callable, Mapping, Sequence

from matplotlib.axes import Axes

from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.viz.fields import compare
from hdsa_dolfinx.viz.points import Bins, state_abscissae
from hdsa_dolfinx.viz.sheet import (
    Figure,
    Sheet,
    add_legend,
    component_index,
    draw_on_root,
    new_figure,
)
from hdsa_dolfinx.viz.style import BLUE, GREY, INK, OPTIMUM, RED, literal

type Surveys = Survey | Mapping[str, Survey]


def plot_state_view(survey: Surveys, *, component: int | str = 0) -> Figure | None:
    """Draw max |δ(z̃)| against correlation length, with a point per sample and the data marked.

    A dictionary of surveys gives a panel for each, under its key and on one scale.
    """

    def draw(axes: Axes, survey: Survey, index: int, name: str) -> None:
        samples, runs, label = state_abscissae(survey, index)
        axes.plot(samples, survey.state_maxima[index], "o", color=BLUE, alpha=0.55, label="samples")
        axes.plot(runs, survey.data_maxima[index], "*", color=RED, markersize=15, label="data")
        axes.set(xlabel=label, ylabel=f"max |δ({OPTIMUM})| in {name}")

    return _side_by_side(survey, component, draw, "Size and smoothness of the prior's samples")


def plot_control_view(
    survey: Surveys, *, component: int | str = 0, control_component: int | str = 0
) -> Figure | None:
    """Draw max |δ(z̃ + Δz) - δ(z̃)| against the binned correlation length of Δz, with densities.

    A dictionary of surveys gives a panel for each, under its key and on one scale.
    """

    def draw(axes: Axes, survey: Survey, index: int, name: str) -> None:
        bins = Bins.of(survey, component_index(survey.data.control_names, control_component))
        points = bins.points(survey, index)
        label = "samples × modes"
        axes.plot(points.x, points.y, ".", color=BLUE, alpha=0.3, markersize=3, label=label)
        for place in range(len(bins.members)):
            x, y, median = points.density(place)
            labels = ("density", "median") if place == 0 else (None, None)
            axes.fill(x, y, color=BLUE, alpha=0.3, linewidth=0, label=labels[0])
            axes.plot([place, place + 0.42], [median] * 2, color=INK, label=labels[1])
        axes.set_xticks(range(len(bins.labels)), bins.labels, fontsize="small")
        axes.set(xlabel=bins.title, ylabel=f"max |δ({OPTIMUM} + Δz) − δ({OPTIMUM})| in {name}")

    return _side_by_side(survey, component, draw, "The prior's response to changes of the control")


def plot_time_view(survey: Surveys, *, component: int | str = 0) -> Figure | None:
    """Draw the samples' spatial norms over time, with those of the runs on top.

    A dictionary of surveys gives a panel for each, under its key and on one scale.
    """

    def draw(axes: Axes, survey: Survey, index: int, name: str) -> None:
        times = survey.data.state_space.times
        if times is None:
            raise ValueError("The state does not vary in time, so the survey has no time view")
        lines = axes.plot(times, survey.time_norms[index], color=GREY, alpha=0.5, linewidth=0.7)
        lines[0].set_label("samples")
        runs = axes.plot(times, survey.data_time_norms[index], "--", color=RED, linewidth=2.2)
        runs[0].set_label("data")
        axes.set(xlabel="t", ylabel=f"‖δ({OPTIMUM})‖ in {name}")

    return _side_by_side(survey, component, draw, "Spatial norms of the prior's samples")


def plot_survey_point(
    survey: Survey,
    sample: int,
    mode: int | None = None,
    *,
    component: int | str = 0,
    steps: Sequence[int] | None = None,
    cut: str = "slices",
) -> Figure | None:
    """Draw δ_i(z̃), or with a ``mode`` the difference δ_i(z̃ + Δz_k) - δ_i(z̃)."""
    data = survey.data
    if mode is None:
        block, title = survey.sample_column(sample), f"δ({OPTIMUM})"
    else:
        block = survey.difference_column(sample, mode)
        title = f"δ({OPTIMUM} + Δz) − δ({OPTIMUM}) for mode {mode}"
    sheet = Sheet(data.state_space, block, data.state_names, component, steps)
    return draw_on_root(data.comm, lambda: compare(sheet, [f"sample {sample}"], title, cut))


def plot_perturbation(
    survey: Survey, mode: int, *, steps: Sequence[int] | None = None, cut: str = "slices"
) -> Figure | None:
    """Draw Δz_k, in the component of the control in which it lives."""
    data, block = survey.data, survey.perturbation_column(mode)
    sheet = Sheet(
        data.control_space, block, data.control_names, survey.mode_components[mode], steps
    )
    return draw_on_root(data.comm, lambda: compare(sheet, [f"mode {mode}"], "Δz", cut))


def _side_by_side(
    surveys: Surveys,
    component: int | str,
    draw: Callable[[Axes, Survey, int, str], None],
    title: str,
) -> Figure | None:
    named = {"": surveys} if isinstance(surveys, Survey) else surveys
    if not (
        isinstance(named, Mapping) and named and all(isinstance(s, Survey) for s in named.values())
    ):
        raise TypeError(f"Expected a Survey or a dictionary of them, not {type(surveys).__name__}")

    def whole() -> Figure:
        figure, (row,) = new_figure(1, len(named), (6.0, 4.2), sharey=True)
        for axes, (caption, survey) in zip(row, named.items(), strict=True):
            index = component_index(survey.data.state_names, component)
            draw(axes, survey, index, literal(survey.data.state_names[index]))
            axes.set_title(literal(caption), fontsize="medium")
            axes.grid(axis="y", alpha=0.25)
            axes.label_outer()
        row[0].set_ylim(bottom=0)
        figure.suptitle(title)
        add_legend(figure, row[0])
        return figure

    return draw_on_root(next(iter(named.values())).data.comm, whole)
