"""The adjoint of a blocked solve, which dolfinx-adjoint 0.4 can get wrong.

Its gradient is not that of its own objective where the controls are in several of the blocks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from hdsa_dolfinx._core.jit import compile_form


@contextmanager
def mended_adjoint(block: Any) -> Iterator[None]:
    """Have a blocked solve use ``_pull_back`` for a while. Other blocks stay as they are."""
    if isinstance(getattr(block, "_adjoint_solutions", None), list):
        block.evaluate_adj_component = partial(_pull_back, block)
    try:
        yield
    finally:
        vars(block).pop("evaluate_adj_component", None)


def _pull_back(
    block: Any, inputs: Any, seeds: Any, variable: Any, index: int, prepared: Any
) -> Any:
    """Return -(∂R/∂m)ᵀ λ for a dependency m. Collective."""
    value = variable.saved_output
    if not isinstance(value, fem.Function):
        return type(block).evaluate_adj_component(block, inputs, seeds, variable, index, prepared)
    residual, multipliers, V = prepared[0], block._adjoint_solutions, value.function_space
    weighted = ufl.replace(residual, {v: multipliers[v.part()] for v in residual.arguments()})
    form = expand_derivatives(ufl.derivative(-weighted, value, ufl.TestFunction(V)))
    result = fem.Function.copy(value).x
    result.array[:] = 0.0
    if not form.empty():
        fem.assemble_vector(result.array, compile_form(form, block._entity_maps))
    result.scatter_reverse(la.InsertMode.add)
    result.scatter_forward()
    # dolfinx-adjoint keeps dual vectors in a private class of its own.
    return type(next(seed for seed in seeds if seed is not None))(result, V)
