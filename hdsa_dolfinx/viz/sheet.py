"""Lay out the values of any space as a matplotlib figure."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx.linalg.blocks import Array, column_maxima
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.space import (
    EnsembleSpace,
)
from hdsa_dolfinx.spaces.field import FiniteElementSpace
from hdsa_dolfinx.spaces.moments import MomentSpace
from hdsa_dolfinx.viz.render import extent, render
from hdsa_dolfinx.viz.sketch import CUTS, Axis, Scene, Sketch
from hdsa_dolfinx.viz.style import GREY, PALETTE, Scale, literal

_MOST_ENTRIES, _MOST_IN_A_LINE = 6, 4


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.0), **options: Any
) -> tuple[Figure, Any]:
    """Return a figure and a two-dimensional array of axes, each of ``size`` inches."""
    margins = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout=margins)
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def draw_on_root(comm: MPI.Intracomm, draw: Callable[[], Figure]) -> Figure | None:
    """Return ``draw()`` on rank 0 and ``None`` elsewhere, or raise on all ranks. Collective."""
    with collective_errors(comm):
        return draw() if comm.rank == 0 else None


def component_index(names: Sequence[str], component: int | str) -> int:
    """Return the position of a component that is given by its name or its position."""
    if isinstance(component, str) and component in names:
        return list(names).index(component)
    if isinstance(component, int | np.integer) and 0 <= component < len(names):
        return int(component)
    raise ValueError(f"There is no component {component!r} among {list(names)}")


@dataclass(frozen=True)
class Panel:
    """One picture in colour.

    Attributes:
        title: Its title.
        scale: The label of its colour scale, which neighbours with the same label share.
        values: One value for each point or cell of the scene.
    """

    title: str
    scale: str
    values: Array


class Sheet:
    """One component of a block, gathered on rank 0 as the rows of a figure. Collective.

    A steady value has one row. A field in time has a row for each of a few times, and a vector in
    time has a row for each of its first entries, drawn against time. An ensemble has the rows of
    three of its members, by default at the last time.

    Args:
        space: The space of the block.
        block: The values to draw.
        names: The names of the space's components.
        component: The name or position of the one to draw.
        steps: The time steps of a field to draw. By default three, the last among them.

    Attributes:
        name: The component's name, safe to use in a label.
        canvas: What the values are drawn on. ``None`` except on rank 0.
        rows: Each row's caption and values, with a column for each of the block's.
    """

    def __init__(
        self,
        space: Space,
        block: Array,
        names: Sequence[str],
        component: int | str = 0,
        steps: Sequence[int] | None = None,
    ) -> None:
        if isinstance(space, EnsembleSpace):
            self._of_members(space, block, names, component, [-1] if steps is None else steps)
            return
        index = component_index(names, component)
        part, times = space.components[index], space.times
        vector = isinstance(part.space.spatial, MomentSpace)
        self.name = literal(f"|{names[index]}|" if vector else names[index])
        sketch = Sketch(part.space.spatial)
        self.canvas = sketch.canvas
        if times is None:
            self.rows = [("", sketch.gather(block[part.rows]))]
            return
        by_step = block[part.rows].reshape(part.space.spatial.size, len(times), block.shape[1])
        if isinstance(part.space.spatial, FiniteElementSpace):
            self.rows = [
                (f"t = {times[step]:.4g}", sketch.gather(by_step[:, step]))
                for step in _checked_steps(steps, len(times))
            ]
        else:
            entries = sketch.gather(part.space.snapshots(block[part.rows]))[:_MOST_ENTRIES]
            self.canvas = Axis(times, np.arange(len(times)), "t") if self.canvas else None
            self.rows = [
                (f"entry {entry} of {space.spatial.global_size}", values.reshape(len(times), -1))
                for entry, values in enumerate(entries)
            ]

    def _of_members(self, space: EnsembleSpace, block: Array, *choices: Any) -> None:
        """Stack the rows of a few members, among those that are not zero in the first column."""
        members = space.by_member(block)
        filled = np.flatnonzero(column_maxima(space.comm, members[:, :, 0])).tolist() or [0]
        self.rows = []
        for member in sorted({filled[0], filled[len(filled) // 2], filled[-1]}):
            own = Sheet(space.member, np.ascontiguousarray(members[:, member]), *choices)
            self.name, self.canvas = own.name, own.canvas
            self.rows += [(f"member {member}, {c}".rstrip(", "), values) for c, values in own.rows]

    def figure(
        self,
        title: str,
        curves: Callable[[Axes, Axis, Array], None],
        panels: Callable[[Array], list[Panel]],
        cut: str = "slices",
    ) -> Figure:
        """Draw each row by ``curves`` on an axis, or as ``panels`` in colour. On rank 0 only."""
        if cut not in CUTS:
            raise ValueError(f"cut must be one of {CUTS}, not {cut!r}")
        if isinstance(self.canvas, Axis):
            figure = self._curves(self.canvas, curves)
        else:
            assert self.canvas is not None
            rows = [(caption, panels(values)) for caption, values in self.rows]
            figure = colour_figure(self.canvas, rows, cut)
        figure.suptitle(title)
        return figure

    def _curves(self, axis: Axis, curves: Callable[[Axes, Axis, Array], None]) -> Figure:
        count = len(self.rows)
        size = (7.0, 4.2) if count == 1 else (7.0, 2.4)
        figure, grid = new_figure(count, 1, size, sharex=True)
        for axes, (caption, values) in zip(grid.flat, self.rows, strict=True):
            curves(axes, axis, values)
            axes.set_title(caption, loc="left", fontsize="medium")
            axes.set_ylabel(self.name)
        label_axis(grid[-1, 0], axis)
        add_legend(figure, grid[0, 0])
        return figure


def add_legend(figure: Figure, axes: Axes) -> None:
    """Put the legend of some axes under the figure, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        columns = min(len(handles), 4)
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def label_axis(axes: Axes, axis: Axis) -> None:
    """Name the abscissa, and tick whole numbers only if it counts entries."""
    axes.set_xlabel(axis.label)
    if axis.discrete:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_curves(axes: Axes, axis: Axis, values: Array, label: str = "", **style: Any) -> None:
    """Draw each column in one style, as a line or, for the entries of a vector, as markers."""
    if axis.discrete:
        marker = "o" if style.get("linestyle", "-") == "-" else "x"
        style |= {"linestyle": "none", "marker": marker, "markersize": 5}
    lines = axes.plot(axis.x, axis.trace(values), **style)
    if label and lines:
        lines[0].set_label(label)


def draw_samples(axes: Axes, axis: Axis, values: Array, label: str = "samples") -> None:
    """Draw many samples in grey, and a few in colour so that their shapes can be followed."""
    draw_curves(axes, axis, values, label, color=GREY, alpha=0.35, linewidth=0.6)
    for column, colour in zip(values.T, PALETTE[:1] + PALETTE[2:4], strict=False):
        draw_curves(axes, axis, column[:, None], color=colour, linewidth=1.3)


def draw_band(axes: Axes, axis: Axis, values: Array, label: str, colour: str) -> None:
    """Draw three columns: a mean, and the lower and upper ends of its band of ± 2σ."""
    centre, low, high = axis.trace(values).T
    if axis.discrete:
        bars = np.abs([low - centre, high - centre])
        axes.errorbar(axis.x, centre, bars, fmt="o", color=colour, capsize=4, label=f"{label} ± 2σ")
        return
    axes.plot(axis.x, centre, color=colour, linewidth=2, label=label)
    axes.fill_between(axis.x, low, high, color=colour, alpha=0.2, linewidth=0, label="± 2σ")


def colour_figure(scene: Scene, rows: list[tuple[str, list[Panel]]], cut: str) -> Figure:
    """Draw rows of panels, with a labelled colour bar beside each group that shares a scale."""
    scales = {
        (row, panel.scale): Scale.of(np.array([p.values for p in panels if p.scale == panel.scale]))
        for row, (_, panels) in enumerate(rows)
        for panel in panels
    }
    flat = [(row, panel) for row, (_, panels) in enumerate(rows) for panel in panels]
    values = np.column_stack([panel.values for _, panel in flat])
    images = render(scene, values, [scales[row, panel.scale] for row, panel in flat], cut)
    places = _places([len(panels) for _, panels in rows])

    height, columns = (1 + max(indices) for indices in zip(*places, strict=True))
    tall = float(np.clip(images[0].shape[0] / images[0].shape[1], 0.3, 1.5))
    # Each bar stands beside the last panel of its line that has its scale.
    bars = {(row, p.scale, place[0]): place for (row, p), place in zip(flat, places, strict=True)}
    width = 3.0 + (np.ceil(len(bars) / height) + 0.6) / columns
    figure, grid = new_figure(height, columns, (width, 2.7 * tall + 0.7))
    for axes in grid.flat:
        axes.set_axis_off()
    for (row, panel), place, image in zip(flat, places, images, strict=True):
        _show(grid[place], scene, image, tall, first=place[1] == 0)
        title = ", ".join(filter(None, [panel.title, rows[row][0]]))
        grid[place].set_title(title, fontsize="medium")
    for (row, label, _), place in bars.items():
        scale = scales[row, label]
        colours = ScalarMappable(Normalize(scale.low, scale.high), scale.colours)
        bar = figure.colorbar(colours, cax=grid[place].inset_axes((1.05, 0, 0.05, 1)), label=label)
        bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
        bar.ax.yaxis.set_offset_position("left")
    return figure


def _places(counts: list[int]) -> list[tuple[int, int]]:
    """Return each panel's line and column. One long row is wrapped, to keep its text legible."""
    if len(counts) == 1 and counts[0] > _MOST_IN_A_LINE:
        return [divmod(index, _MOST_IN_A_LINE - 1) for index in range(counts[0])]
    return [(row, column) for row, count in enumerate(counts) for column in range(count)]


def _show(axes: Axes, scene: Scene, image: Any, tall: float, first: bool) -> None:
    if scene.plane is None:
        axes.imshow(image)
        return
    axes.set_axis_on()
    axes.imshow(image, extent=extent(scene), aspect="auto")
    axes.set_box_aspect(tall)
    axes.spines[:].set_visible(True)
    axes.locator_params(nbins=4)
    axes.tick_params(labelleft=first, labelsize="small")
    axes.set(xlabel="xyz"[scene.plane[0]], ylabel="xyz"[scene.plane[1]] if first else "")


def _checked_steps(steps: Sequence[int] | None, count: int) -> list[int]:
    if steps is None:
        return sorted({max(round((count - 1) * third / 3), 1) for third in (1, 2, 3)})
    chosen = [whole_number("A step", step, -count) for step in np.atleast_1d(steps).tolist()]
    if not chosen or max(chosen) >= count:
        raise ValueError(f"steps must list some of the steps 0 to {count - 1}, not {steps!r}")
    return chosen
