"""How results show themselves, in words and in a notebook.

Tables and figures belong to a higher layer, which registers them in ``viz/cards.py``.
"""

from functools import singledispatch
from html import escape
from typing import Any


@singledispatch
def html_of(result: object) -> str:
    """Return the HTML of a result."""
    return f"<pre>{escape(repr(result))}</pre>"


@singledispatch
def figure_of(result: object, *arguments: Any, **options: Any) -> Any:
    """Return the figure of a result."""
    raise TypeError(f"There is no figure of a {type(result).__name__}")


class Shown:
    """Has a table of its key numbers as its HTML. That takes no solve, and does not communicate."""

    def _repr_html_(self) -> str:
        return html_of(self)


class ShownUpdate(Shown):
    """What an update and a saved one show of themselves."""

    def __repr__(self: Any) -> str:
        parts = [counted(len(self.data), "run"), f"{self.space.global_size} control unknowns"]
        parts += [counted(len(self.terms), "learnt term")] if self.terms else []
        gap = self.expected_gap
        parts.append(self.method if gap is None else f"expected gap {gap:.3g}")
        name = next(c for c in type(self).__mro__ if ShownUpdate in c.__bases__).__name__
        return f"{name}({', '.join(parts)})"

    def plot(self, references: Any = None, **options: Any) -> Any:
        """Draw the updated control with its uncertainty, as ``viz.plot_update`` does. Collective.

        Returns:
            A matplotlib figure on rank 0, and ``None`` on the other ranks.
        """
        return figure_of(self, references, **options)


def brief(value: Any) -> str:
    """Write a number, or a few of them, in four digits. A long list is only counted."""
    if isinstance(value, bool) or not hasattr(value, "__len__"):
        return f"{value:.4g}" if isinstance(value, float) else str(value)
    return f"({', '.join(map(brief, value))})" if len(value) <= 3 else f"({len(value)} values)"


def named_run(index: int) -> str:
    """Name a run in a message. Text and figures count runs from 1, and Python's lists from 0."""
    return f"run {index + 1} (index {index})"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
