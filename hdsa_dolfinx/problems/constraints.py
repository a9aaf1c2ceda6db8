"""Constraints on functionals of the control and the state."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import ufl

# A scalar form, or several of them with a function of their values.
type Integrals = ufl.Form | tuple[Sequence[ufl.Form], Callable[..., Any]]


@dataclass(frozen=True, eq=False)
class Constraint:
    """The condition ``lower <= form <= upper``, for the ``constraints`` of a problem.

    Args:
        form: A scalar form in the control, the state or both. Like an objective, it may be a pair
            ``(forms, function)``.
        lower: The least value, or ``None``.
        upper: The greatest value, or ``None``. It equals ``lower`` in an equality.
        when: In a transient problem, for a form that varies in time: ``"final"`` for its value at
            the last time, or ``"integral"`` for its integral over time.
    """

    form: Integrals
    lower: float | None = None
    upper: float | None = None
    _: KW_ONLY
    when: Literal["final", "integral"] | None = None

    def __repr__(self) -> str:
        return f"Constraint(lower={self.lower}, upper={self.upper})"

    def __post_init__(self) -> None:
        for name, limit in (("lower", self.lower), ("upper", self.upper)):
            if limit is not None and (not isinstance(limit, numbers.Real) or math.isnan(limit)):
                raise ValueError(f"A Constraint's {name} must be a number or None, not {limit!r}")
        lower, upper = limits_of(self)
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise ValueError(f"Nothing meets a Constraint with lower={lower:g} and upper={upper:g}")
        if math.isinf(lower) and math.isinf(upper):
            raise ValueError("A Constraint needs a lower limit, an upper one, or both")
        if self.when not in (None, "final", "integral"):
            raise ValueError(f"when must be 'final' or 'integral', not {self.when!r}")


def limits_of(constraint: Constraint) -> tuple[float, float]:
    """Return the lower and the upper limit, which are infinite where there is none."""
    lower, upper = constraint.lower, constraint.upper
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def checked_constraints(given: Any) -> tuple[Constraint, ...]:
    """Read a problem's ``constraints`` argument."""
    listed = given if isinstance(given, list | tuple) else () if given is None else (given,)
    for index, constraint in enumerate(listed):
        if not isinstance(constraint, Constraint):
            raise ValueError(
                f"constraints[{index}] must be an hdsa.Constraint(form, lower, upper), not "
                f"{type(constraint).__name__}"
            )
    return tuple(listed)
