"""The weight of a residual's integrals, such as the radius in an axisymmetric model."""

from collections import Counter
from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import Any

import ufl
from ufl import classes

type Expression = Any

# Nodes that are proportional to their first operand.
LINEAR = (
    classes.ComponentTensor,
    classes.Conj,
    classes.Division,
    classes.Indexed,
    classes.IndexSum,
)


def common_factors(form: ufl.Form, is_weight: Callable[[Expression], bool]) -> Counter:
    """Return the scalar factors that every summand of a form has, each with its power."""

    def factors(node: Expression) -> Counter:
        operands = node.ufl_operands
        if isinstance(node, classes.Product):
            return factors(operands[0]) + factors(operands[1])
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue):
            return Counter({f: n * int(operands[1]) for f, n in factors(operands[0]).items()})
        if not (node.ufl_shape or node.ufl_free_indices) and is_weight(node):
            return Counter([node])
        if isinstance(node, classes.Sum | classes.ListTensor):
            return reduce(and_, (factors(e) for e in operands if not isinstance(e, classes.Zero)))
        return factors(operands[0]) if isinstance(node, LINEAR) else Counter()

    found = [+factors(integral.integrand()) for integral in form.integrals()]
    return reduce(and_, found) if found else Counter()
