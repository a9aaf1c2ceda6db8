"""Where each hyper-parameter came from, and the table that shows it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

OF_THE_CONTROL = ("alpha_z", "beta_z", "alpha_t_z", "beta_t_z", "control_scale")


@dataclass(frozen=True)
class Origin:
    """How one component's value was found.

    Attributes:
        value: The value that this describes. It no longer applies once the user changes that.
        source: A few words on the method.
        standard_error: The error of a randomised estimate, or zero.
    """

    value: Any
    source: str
    standard_error: float = 0.0


@dataclass(frozen=True)
class Provenance:
    """The origins of a set of hyper-parameters, by name and component."""

    origins: Mapping[str, tuple[Origin, ...]] = field(default_factory=dict)
    state_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()

    def entries(self, name: str, value: Any) -> Iterator[tuple[str, Origin]]:
        """Yield the label and the origin of each component's value."""
        depth = 1 if name.startswith("alpha_t") else 2 if name.startswith("anisotropy") else 0
        values = value if _depth(value) > depth else (value,)
        known = self.origins.get(name, ())
        names = self.control_names if name in OF_THE_CONTROL else self.state_names
        labels = names if len(names) == len(values) else range(len(values))
        for index, (label, entry) in enumerate(zip(labels, values, strict=True)):
            current = len(known) == len(values) and known[index].value == entry
            origin = known[index] if current else Origin(entry, "given")
            yield (f"{name}[{label}]" if len(values) > 1 else name), origin

    def table(self, values: Mapping[str, Any]) -> str:
        """Lay out each value with its standard error and its source."""
        rows = [("hyper-parameter", "value", "std. error", "from")]
        for name, value in values.items():
            for label, origin in self.entries(name, value):
                error = f"± {origin.standard_error:.2g}" if origin.standard_error else ""
                rows.append((label, _brief(origin.value), error, origin.source))
        widths = [max(len(row[column]) for row in rows) for column in range(3)]
        return "\n".join(
            "  ".join([*(cell.ljust(w) for cell, w in zip(row, widths, strict=False)), row[3]])
            for row in rows
        )


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value)) if isinstance(value, tuple) else 0


def _brief(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if _depth(value) == 0:
        return f"{value:.4g}"
    if _depth(value) == 1:
        return f"{min(value):.3g} to {max(value):.3g}"
    return str(np.array(value).round(4).tolist())
