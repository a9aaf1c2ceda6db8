"""What was learnt of the missing terms, for people to read."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import ufl
from dolfinx import fem

from hdsa_dolfinx._core.shown import Shown


@dataclass(frozen=True)
class LearntTerm:
    """One term that is added to the residual.

    Attributes:
        name: What it is, in words.
        formula: What the coefficient multiplies. ``q·∇v`` is the residual's own flux term.
        coefficient: Its value, or the root mean square of one that varies.
        std: The standard deviation of that number.
        varies: Whether it varies in space or in time.
        field: A coefficient that varies in space, as a Function. A saved study does not keep it.
        firm: Whether every fit that predicts about as well has it, at about this size. If not, it
            is a stand-in for other physics. ``None`` in a study saved by an earlier release.
    """

    name: str
    formula: str
    coefficient: float
    std: float
    varies: bool = False
    field: fem.Function | None = field(default=None, compare=False, repr=False)
    firm: bool | None = None


@dataclass(frozen=True, repr=False)
class LearntTerms(Sequence[LearntTerm], Shown):
    """The terms that an update uses, as a sequence. Print it.

    Each term has a ``name``, a ``formula``, a ``coefficient`` and its ``std``. If it ``varies``,
    those are of its root mean square. If it varies in space, ``field`` is the coefficient. It is
    ``firm`` if every fit that predicts about as well has it, and otherwise a stand-in.

    Examples:
        >>> for term in update.terms:
        ...     print(f"{term.name}: {term.coefficient:.2f}")
        advection along x: 1.00

    Attributes:
        verdict: In a sentence, why terms are used or not.
        used: The terms in the corrected model, the most certain first.
        rejected: The terms that were fitted, but failed validation.
        held_out: For each run, the error of predicting it from the others with the terms, over
            that without. ``None`` for a run that took no part.
        residual: The corrected residual, in the user's own Functions. ``None`` if no term is used,
            and in a saved study.
        time: For a transient residual, the Constant that stands for the time in it. That is the
            problem's own ``time``, if it has one.
    """

    verdict: str
    used: tuple[LearntTerm, ...] = ()
    rejected: tuple[LearntTerm, ...] = ()
    held_out: tuple[float | None, ...] = ()
    residual: ufl.Form | None = field(default=None, compare=False)
    time: fem.Constant | None = field(default=None, compare=False)

    def __len__(self) -> int:
        return len(self.used)

    def __getitem__(self, index: Any) -> Any:
        return self.used[index]

    def __repr__(self) -> str:
        return f"LearntTerms({'; '.join(term.name for term in self.used) or 'none'})"

    def __str__(self) -> str:
        rows = [("term", "coefficient", "times"), *self._rows()] if self.used else []
        widths = [max((len(row[k]) for row in rows), default=0) + 2 for k in (0, 1)]
        table = [f"{name:<{widths[0]}}{value:<{widths[1]}}{times}" for name, value, times in rows]
        return "\n".join([textwrap.fill(self.verdict, 88), *table])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _rows(self) -> Iterator[tuple[str, str, str]]:
        for term in self.used:
            value = with_uncertainty(term.coefficient, term.std)
            name = f"{term.name} (stand-in)" if term.firm is False else term.name
            yield name, f"{value} (rms)" if term.varies else value, term.formula


def as_plain(terms: LearntTerms) -> dict[str, Any]:
    """Return what JSON can hold of the terms."""

    def plain(term: LearntTerm) -> dict[str, Any]:
        return {name: value for name, value in vars(term).items() if name not in ("field", "firm")}

    lists = {name: [*map(plain, getattr(terms, name))] for name in ("used", "rejected")}
    # Apart from the terms, where earlier releases do not look.
    firm = {name: [term.firm for term in getattr(terms, name)] for name in lists}
    return {"verdict": terms.verdict, "held_out": list(terms.held_out), **lists, "firm": firm}


def from_plain(saved: dict[str, Any]) -> LearntTerms:
    """Do the reverse of ``as_plain``."""

    def terms(name: str) -> tuple[LearntTerm, ...]:
        pairs = zip_longest(saved[name], saved.get("firm", {}).get(name, ()))
        return tuple(LearntTerm(**values, firm=firm) for values, firm in pairs)

    used, rejected = terms("used"), terms("rejected")
    return LearntTerms(saved["verdict"], used, rejected, tuple(saved["held_out"]))


def with_uncertainty(value: float, std: float) -> str:
    """Write a value to the first digit of its standard deviation, and to 2 to 5 digits."""
    digits = 5
    if value and std:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(std)) + 1
    return f"{value:#.{min(max(digits, 2), 5)}g}".rstrip(".") + f" ± {std:.1g}"
