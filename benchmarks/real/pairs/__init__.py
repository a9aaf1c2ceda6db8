"""The pairs, by subject. Each docstring says what the cheap model lacks.

To add one, write a function under `@register` that returns a `Pair`, and store its optimum with
`python -m benchmarks.real --optima NAME`. Settle its numbers before the loop sees it, and then
score it with `--record`. A pair that has a first try is never changed.
"""

from ..toolkit.pair import PAIRS
from . import acoustics, elasticity, electromagnetics, flow, heat, manifold, radiation, transport

__all__ = [
    "PAIRS",
    "acoustics",
    "elasticity",
    "electromagnetics",
    "flow",
    "heat",
    "manifold",
    "radiation",
    "transport",
]
