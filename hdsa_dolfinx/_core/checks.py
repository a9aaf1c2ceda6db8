"""Checks of scalar arguments, each of which names the argument in its error, and of switches."""

import math
import numbers
import os
from typing import Any


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """Return ``value`` if it is an integer of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return ``value`` if it is a finite positive number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        wanted = "not negative" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, not {number:g}")
    return number


def switched_on(variable: str) -> bool:
    """Whether an environment variable leaves on what is on by default."""
    return os.environ.get(variable, "").lower() not in ("0", "false", "no", "off")
