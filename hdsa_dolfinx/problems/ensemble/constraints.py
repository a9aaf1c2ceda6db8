"""Constraints that several members of an ensemble have in common."""

from collections.abc import Hashable, Sequence

import ufl

from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.constraints import Constraint, limits_of
from hdsa_dolfinx.problems.forms.weak_form import FormProblem, WeakForm


def repeated_constraints(problems: Sequence[Problem]) -> set[tuple[int, int]]:
    """Return the member and index of each constraint on the control that an earlier member has."""
    seen: set[Hashable] = set()
    repeated = set()
    for member, problem in enumerate(problems):
        if not isinstance(problem, FormProblem):
            continue
        for index, constraint in enumerate(problem._constraints):
            key = _identity(constraint, problem.weak_form)
            if key is not None and key in seen:
                repeated.add((member, index))
            seen.add(key)
    return repeated


def _identity(constraint: Constraint, weak: WeakForm) -> Hashable | None:
    """Return what equal constraints on the control share, or ``None`` if the state is in it."""
    given = constraint.form
    forms, function = ([given], None) if isinstance(given, ufl.Form) else given
    forms = [forms] if isinstance(forms, ufl.Form) else forms
    symbols = [s for form in forms for s in (*form.coefficients(), *form.constants())]
    if any(symbol in weak.state.substitutions for symbol in symbols):
        return None
    places = {symbol: place for place, symbol in enumerate(weak.substitutions)}
    tags = [id(each.subdomain_data()) for form in forms for each in form.integrals()]
    return (
        tuple(form.signature() for form in forms),
        tuple(places.get(symbol, symbol) for symbol in symbols),
        (function, limits_of(constraint), constraint.when, *tags),
    )
