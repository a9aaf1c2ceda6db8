"""Colours and labels that the figures and the explorer share."""

from dataclasses import dataclass

import numpy as np

from hdsa_dolfinx._core.text import printable
from hdsa_dolfinx.linalg.blocks import Array

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, RED, GREEN, ORANGE, PINK, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
PALETTE = (BLUE, RED, GREEN, ORANGE, PINK, SKY)
GREY, INK = "#9AA0A6", "#202124"
# matplotlib's fonts misplace a combining tilde.
OPTIMUM = r"$\tilde z$"


@dataclass(frozen=True)
class Scale:
    """A range of values, and the name of the matplotlib colour map that shows it."""

    low: float
    high: float
    colours: str

    @classmethod
    def of(cls, values: Array) -> "Scale":
        """Return a scale for some values: centred on zero if they have both signs."""
        low, high = float(values.min()), float(values.max())
        largest = max(-low, high)
        if largest == 0:
            return cls(-1.0, 1.0, "RdBu_r")
        if min(-low, high) > 0.02 * largest:
            return cls(-largest, largest, "RdBu_r")
        if high - low < 1e-6 * largest:
            # Do not show a solver's error in a constant as a pattern.
            low, high = low - 0.1 * largest, high + 0.1 * largest
        return cls(low, high, "viridis")

    def fraction(self, values: Array) -> Array:
        """Map the range onto [0, 1], which single precision resolves whatever the units."""
        return np.clip((values - self.low) / (self.high - self.low), 0.0, 1.0)


def literal(name: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return printable(name).replace("$", r"\$")
