"""The pictures in the result folder."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

from mpi4py import MPI

from hdsa_dolfinx._core.collective import collective_errors, warn
from hdsa_dolfinx.io.archive.answer import Answer
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate
from hdsa_dolfinx.io.archive.study import Study
from hdsa_dolfinx.io.formats.paraview import file_suffixes
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.samples import Samples
from hdsa_dolfinx.viz import study
from hdsa_dolfinx.viz import survey as views
from hdsa_dolfinx.viz.history import draw_history
from hdsa_dolfinx.viz.readings import draw_readings
from hdsa_dolfinx.viz.render import RenderError
from hdsa_dolfinx.viz.shape import draw_shape
from hdsa_dolfinx.viz.sheet import Figure, draw_on_root

type Plot = Callable[..., Figure | None]


def write_pictures(
    folder: Path,
    stages: Study,
    samples: Samples | None,
    update: OptimumUpdate | SavedUpdate | None,
    survey: Survey | None,
    references: Mapping[str, Value],
    answer: Answer | None,
) -> dict[str, list[Path]]:
    """Write a PNG of each view and component, and return those of each view. Collective.

    A warning names any that cannot be drawn.
    """
    comm, written = stages.data.comm, dict[str, list[Path]]()
    history, numbers = ((), None) if answer is None else (answer.history, answer.run_numbers)
    plots = list(_plots(stages, samples, update, survey, references, numbers))
    if history:
        plots.append(("history", "", lambda: draw_on_root(comm, lambda: draw_history(history))))
    if answer is not None and (band := answer.shape) is not None:
        plots.append(("shape", "", lambda: draw_on_root(comm, lambda: draw_shape(band))))
    if answer is not None and answer.readings is not None:
        draw = partial(draw_readings, answer.readings, answer.run_numbers)
        plots.append(("readings", "", partial(draw_on_root, comm, draw)))
    missing: dict[str, RenderError] = {}
    for view, suffix, plot in plots:
        path = folder / f"{view}{suffix}.png"
        try:
            figure = plot()
        except RenderError as error:
            missing[path.name] = error
            continue
        save_picture(figure, path, comm)
        written.setdefault(view, []).append(path)
    if missing:
        warn(f"{next(iter(missing.values()))}. Everything is written but {', '.join(missing)}.")
    return written


def save_picture(figure: Figure | None, path: Path, comm: MPI.Intracomm) -> None:
    """Save the figure that rank 0 has. Collective."""
    with collective_errors(comm):
        if figure is not None:
            figure.savefig(path, dpi=120)


def _plots(
    stages: Study,
    samples: Samples | None,
    update: OptimumUpdate | SavedUpdate | None,
    survey: Survey | None,
    references: Mapping[str, Value],
    numbers: study.Numbers,
) -> Iterator[tuple[str, str, Plot]]:
    data = stages.data
    of_state: dict[str, Plot] = {"data": partial(study.plot_data, data, numbers=numbers)}
    if stages.prior is not None and samples is not None:
        of_state["prior_samples"] = partial(study.plot_prior_samples, stages.prior, samples)
    of_control: dict[str, Plot] = {"controls": partial(study.plot_controls, data, numbers=numbers)}
    if stages.posterior is not None:
        of_state["fit"] = partial(study.plot_fit, stages.posterior, numbers=numbers)
    if update is not None:
        of_control["update"] = partial(study.plot_update, update, references)
        if update.rank is not None:
            yield "spectrum", "", partial(study.plot_spectrum, update)
    if survey is not None:
        of_state["state_view"] = partial(views.plot_state_view, survey)
        of_state["control_view"] = partial(views.plot_control_view, survey)
        if data.state_space.times is not None:
            of_state["time_view"] = partial(views.plot_time_view, survey)
    for plots, names in ((of_state, data.state_names), (of_control, data.control_names)):
        for component, suffix in enumerate(file_suffixes(names)):
            for name, plot in plots.items():
                yield name, suffix, partial(plot, component=component)
