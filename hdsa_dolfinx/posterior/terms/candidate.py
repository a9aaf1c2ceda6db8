"""A term that a residual may lack."""

from dataclasses import dataclass

import numpy as np
import ufl

from hdsa_dolfinx.linalg.blocks import Array

# The widest prior on a pure number. A term that the runs hardly feel would otherwise be free to
# take any size, and the optimiser would exploit it.
FACTOR_LIMIT = 2.0
# The basis in which each direction of a flux has a law of its own.
BY_DIRECTION = "law by direction"
# How names and formulas write the powers from 1 on.
POWERS = {"": "", " squared": "²", " cubed": "³"}


@dataclass(frozen=True)
class Candidate:
    """A form that may be added to the residual, times an unknown coefficient.

    Attributes:
        name: What it is, in an engineer's words.
        formula: What is added.
        form: The form, in the stand-ins.
        limit: The largest prior standard deviation of the coefficient.
        family: Candidates with the same one have the same units, and share their prior.
        varies: The kind of coefficient, if it may also vary in space and time.
        uniform: Whether the coefficient may have a part that does not vary.
        scales: ``"flux"`` or ``"source"``, if it is a factor on that side of its equation.
        basis: The name of a set of candidates that together span a law, such as any stiffness.
            Like a coefficient that varies, it is tried only if the others leave too much.
        modes: For a factor exp(Σ c_k p_k) - 1, a column with each p_k's value in each cell.
    """

    name: str
    formula: str
    form: ufl.Form
    limit: float = np.inf
    family: str = ""
    varies: str = ""
    uniform: bool = True
    scales: str = ""
    basis: str = ""
    modes: Array | None = None
