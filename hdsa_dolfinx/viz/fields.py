"""A figure of any states or controls."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

from matplotlib.axes import Axes

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.factory import communicator_of, space_of
from hdsa_dolfinx.viz.sheet import Figure, Panel, Sheet, draw_curves, draw_on_root
from hdsa_dolfinx.viz.sketch import Axis
from hdsa_dolfinx.viz.style import PALETTE, literal


def plot_fields(
    values: Mapping[str, Value],
    *,
    title: str = "",
    label: str = "value",
    component: int = 0,
    steps: Sequence[int] | None = None,
    cut: str = "slices",
) -> Figure | None:
    """Compare states or controls of one space, on one scale. Collective.

    Args:
        values: ``Function``, ``TimeSeries`` or array objects, by the names to show.
        title: The figure's title.
        label: The label of the scale.
        component: The position of the component to draw.
        steps: The time steps to draw, by default three.
        cut: How to show a solid: ``"slices"``, ``"surface"``, or a slice across ``"x"``, ``"y"``
            or ``"z"``.

    Returns:
        The figure on rank 0, and ``None`` on the others. Arrays have no communicator, so every
        rank draws them.
    """
    if not isinstance(values, Mapping) or not values:
        raise ValueError('values must be a dictionary with at least one entry, such as {"u": u}')
    members = list(values.values())
    space = space_of(members[0], communicator_of(members[0]) or MPI.COMM_SELF, "values[0]")
    labels = [label] * len(space.components)
    sheet = Sheet(space, space.pack(members, "values"), labels, component, steps)
    names = [literal(str(name)) for name in values]
    return draw_on_root(space.comm, lambda: compare(sheet, names, literal(title), cut))


def compare(sheet: Sheet, names: Sequence[str], title: str, cut: str) -> Figure:
    """Draw each column of a sheet under its name. On rank 0 only."""

    def curves(axes: Axes, axis: Axis, values: Array) -> None:
        for column, name in enumerate(names):
            colour = PALETTE[column % len(PALETTE)]
            # A legend leaves out labels that start with an underscore.
            draw_curves(axes, axis, values[:, [column]], f" {name}", color=colour, linewidth=1.8)

    def panels(values: Array) -> list[Panel]:
        return [Panel(name, sheet.name, values[:, column]) for column, name in enumerate(names)]

    return sheet.figure(title, curves, panels, cut)
