"""Constraints on functionals of the control and the state."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import ufl

from hdsa_dolfinx._core.checks import positive_number

# A scalar form, or several of them with a function of their values.
type Integrals = ufl.Form | tuple[Sequence[ufl.Form], Callable[..., Any]]


@dataclass(frozen=True, eq=False)
class Constraint:
    """The condition ``lower <= form <= upper``, for the ``constraints`` of a problem.

    Args:
        form: A scalar form in the control, the state or both. Like an objective, it may be a pair
            ``(forms, function)``. Or a component of the state, such as ``u`` or ``u[0]``, which is
            then bounded at every node and time, to 0.1% of its range.
        lower: The least value, or ``None``.
        upper: The greatest value, or ``None``. It equals ``lower`` in an equality.
        when: In a transient problem, for a form that varies in time: ``"final"`` for its value at
            the last time, or ``"integral"`` for its integral over time.
        margin: The number of standard deviations of the corrected state's error by which
            ``correct_optimum`` and the loop stay clear of the limits.
    """

    form: Integrals | ufl.core.expr.Expr
    lower: float | None = None
    upper: float | None = None
    _: KW_ONLY
    when: Literal["final", "integral"] | None = None
    margin: float = 0.0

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
        if positive_number("margin", self.margin, or_zero=True) and lower == upper:
            raise ValueError("An equality cannot have a margin")
        if is_pointwise(self) and (self.when or lower == upper):
            raise ValueError("A pointwise Constraint holds at all times, and cannot be an equality")


def is_pointwise(constraint: Constraint) -> bool:
    """Whether it bounds a field, and no integral."""
    return isinstance(constraint.form, ufl.core.expr.Expr)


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
