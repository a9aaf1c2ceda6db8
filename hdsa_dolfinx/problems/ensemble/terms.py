"""Terms that are written for the first member of an ensemble, and hold for them all."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import ufl
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.problems.forms.weak_form import WeakForm


class MemberSymbols:
    """What takes the place of the first member's symbols in another member's residual.

    If the two residuals are the same form, that includes their Constants and coefficients.

    Args:
        first: The first member's residual.
        own: This member's, which must be ``alike``.
    """

    def __init__(self, first: WeakForm, own: WeakForm) -> None:
        self._variables = dict(zip(_variables(own), _variables(first), strict=True))
        pairs = [
            pair
            for mine, theirs in self._variables.items()
            for pair in zip(theirs.functions, mine.functions, strict=True)
        ]
        # Such as the time, which has a stand-in but is no variable.
        shared = [symbol for symbol in first.substitutions if symbol in own.substitutions]
        images = [(first.substitutions[symbol], own.substitutions[symbol]) for symbol in shared]
        pairs += [pair for pair in images if all(each._ufl_is_terminal_ for each in pair)]
        if first.clock and own.clock:
            pairs.append((first.clock.time, own.clock.time))
        if first.residual.signature() == own.residual.signature():
            pairs += zip(first.residual.coefficients(), own.residual.coefficients(), strict=True)
            pairs += zip(first.residual.constants(), own.residual.constants(), strict=True)
        self._values = {theirs: mine for theirs, mine in reversed(pairs) if theirs is not mine}
        self._tests = dict(zip(first.state.arguments(0), own.state.arguments(0), strict=True))

    def translate(self, form: ufl.Form) -> ufl.Form:
        """Return a form of the first member in this member's symbols."""
        return ufl.replace(form, self._values | self._tests) if self._values else form

    def borrowing(self, terms: Perturbation) -> Perturbation:
        """Return the first member's compiled terms, to be assembled at this member's values."""
        return cast(Perturbation, _Borrowed(terms, self))

    def first(self, variable: Variable) -> Variable:
        """Return the first member's variable for one of this member's."""
        return self._variables[variable]

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Let the first member's symbols hold this member's values for a moment."""
        targets = [_array(symbol) for symbol in self._values]
        kept = [array.copy() for array in targets]
        values = [_array(symbol).copy() for symbol in self._values.values()]
        try:
            for target, value in zip(targets, values, strict=True):
                target[...] = value
            yield
        finally:
            for target, value in zip(targets, kept, strict=True):
                target[...] = value


class _Borrowed:
    """The part of a ``Perturbation`` that problems use."""

    def __init__(self, terms: Perturbation, symbols: MemberSymbols) -> None:
        self._terms, self._symbols = terms, symbols

    def residuals(self, directions: Array) -> Array:
        with self._symbols.lent():
            return self._terms.residuals(directions)

    def pull_back(self, variable: Variable, multiplier: Array, directions: Array) -> Array:
        with self._symbols.lent():
            return self._terms.pull_back(self._symbols.first(variable), multiplier, directions)


def alike(first: WeakForm, other: WeakForm) -> bool:
    """Whether two residuals have variables of the same kinds, so that they can share terms."""

    def kinds(weak: WeakForm) -> list[Any]:
        spaces = [[f.ufl_function_space() for f in each.functions] for each in _variables(weak)]
        return [len(weak.old_states), *spaces]

    return kinds(first) == kinds(other)


def _variables(weak: WeakForm) -> list[Variable]:
    return [weak.state, *weak.old_states, *weak.controls]


def _array(symbol: fem.Function | fem.Constant) -> Array:
    return symbol.value if isinstance(symbol, fem.Constant) else symbol.x.array
