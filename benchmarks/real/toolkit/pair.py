"""A pair of models, and the register of pairs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl

from .cheap import Cheap
from .models import Model
from .transfer import Geometry


@dataclass
class Readings:
    """What both models give: `forms` of the cheap state, and `measure` at a flat control."""

    forms: list[ufl.Form]
    measure: Callable[[np.ndarray], np.ndarray]


@dataclass
class Pair:
    """The two models, the control's bounds, and the expensive mesh if it has the same dimension."""

    cheap: Cheap
    expensive: Model
    geometry: Geometry | None = None
    bounds: tuple[float | None, float | None] | None = None
    readings: Readings | None = None

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds as numbers, which may be infinite."""
        lower, upper = self.bounds or (None, None)
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def true_objective(self, z: np.ndarray) -> float:
        """Run the expensive model at a flat control, and return the objective."""
        return self.cheap.objective(z, self.expensive.state(z))

    def cheap_optimum(self) -> np.ndarray:
        """Return the flat control that is best in the cheap model."""
        return self.cheap.flatten(self.cheap.problem.optimize(bounds=self.bounds))


@dataclass(frozen=True)
class Entry:
    """How to build a pair, the batch that it was written in, and how its models differ."""

    build: Callable[[], Pair]
    batch: int
    kind: str


PAIRS: dict[str, Entry] = {}


def register(*, batch: int, kind: str) -> Callable[[Callable[[], Pair]], Callable[[], Pair]]:
    """Return a decorator that lists a pair under its function's name."""

    def add(build: Callable[[], Pair]) -> Callable[[], Pair]:
        if build.__name__ in PAIRS:
            raise ValueError(f"two pairs are named {build.__name__}")
        PAIRS[build.__name__] = Entry(build, batch, kind)
        return build

    return add
