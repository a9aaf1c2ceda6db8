"""Checks and transformations of UFL forms."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from hdsa_dolfinx.problems.compilation.measures import (
    pin_quadrature,
    require_tags,
    restrict,
    share_tags,
)
from hdsa_dolfinx.problems.forms.variables import Variable


def require_form(form: Any, name: str, arguments: int) -> None:
    """Raise ``ValueError`` unless ``form`` is a UFL form with so many arguments."""
    if not isinstance(form, ufl.Form):
        raise ValueError(
            f"{name} must be a UFL form, such as an expression times ufl.dx, "
            f"not {type(form).__name__}"
        )
    count = len({argument.number() for argument in form.arguments()})
    if count != arguments:
        wanted = "one test function and no trial" if arguments else "no test or trial"
        raise ValueError(
            f"{name} must have {wanted} function, but it has {count} in all. "
            "Write it in terms of the state's Function."
        )


def substitutions_of(
    variables: Sequence[Variable], clock: Mapping[Any, Any] | None = None
) -> dict[Any, Any]:
    """Return what replaces each of the user's symbols, which must all differ."""
    owners: dict[Any, Variable] = {}
    for variable in variables:
        for symbol in variable.substitutions:
            if owners.setdefault(symbol, variable) is not variable:
                raise ValueError(f"{owners[symbol].name} and {variable.name} are the same object")
            if symbol in (clock or {}):
                raise ValueError(f"{variable.name} is also given as time or step_size")
    return {**(clock or {}), **{s: owner.substitutions[s] for s, owner in owners.items()}}


def private_form(form: ufl.Form, substitutions: Mapping[Any, Any]) -> ufl.Form:
    """Return the user's form in terms of the stand-ins, with its measures written out."""
    functions = [symbol for symbol in substitutions if isinstance(symbol, fem.Function)]
    for coefficient in form.coefficients():
        if coefficient not in functions and any(shares_values(coefficient, f) for f in functions):
            raise ValueError(
                "A form contains a view of the state or the control, such as u.sub(0) or "
                "u.split(), which UFL cannot differentiate through. Use ufl.split(u)."
            )
    form = pin_quadrature(expand_derivatives(share_tags(form)))
    require_tags(form)
    form = restrict(form, lambda symbol: symbol in substitutions and _is_continuous(symbol))
    return ufl.replace(form, substitutions)


def shares_values(first: Any, second: Any) -> bool:
    """Whether two Functions or Constants, wrapped or not, are the same or views of one vector."""
    first, second = (getattr(symbol, "_cpp_object", symbol) for symbol in (first, second))
    return getattr(first, "x", first) is getattr(second, "x", second)


def differentiate(form: ufl.Form, variable: Variable) -> ufl.Form:
    """Return the derivative, which has one argument more, or is empty."""
    form = variable.exposed(form)
    if not depends_on(form, variable):
        return ufl.Form([])
    arguments = variable.arguments(len({argument.number() for argument in form.arguments()}))
    continuous = set(filter(_is_continuous, variable.functions))
    form = restrict(form, continuous.__contains__)
    derivatives = [
        expand_derivatives(ufl.derivative(form, function, argument))
        for function, argument in zip(variable.functions, arguments, strict=True)
        if function in form.coefficients()
    ]
    return ufl.Form([i for d in derivatives if isinstance(d, ufl.Form) for i in d.integrals()])


def weighted(form: ufl.Form, multiplier: Variable) -> ufl.Form:
    """Return a linear form with a stand-in in place of its test functions."""
    functions = multiplier.functions
    return ufl.replace(form, {test: functions[test.part() or 0] for test in form.arguments()})


def scaled(form: ufl.Form, factor: Any) -> ufl.Form:
    """Return a form whose integrands are multiplied by a scalar expression."""

    def of(integral: ufl.Integral) -> Any:
        two_sided = integral.integral_type() == "interior_facet"
        return ufl.avg(factor) if two_sided else factor

    return ufl.Form([each.reconstruct(of(each) * each.integrand()) for each in form.integrals()])


def joined(forms: Sequence[ufl.Form]) -> ufl.Form:
    """Return the sum of some forms, of which any or all may be empty."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def depends_on(form: ufl.Form, variable: Variable) -> bool:
    """Whether a variable appears in a form."""
    return not form.empty() and any(f in form.coefficients() for f in variable.functions)


def switches_on(form: ufl.Form, variables: Sequence[Variable]) -> bool:
    """Whether a variable decides a conditional, which its derivative may not show."""
    functions = {function for variable in variables for function in variable.functions}
    conditions = extract_type(form, ufl.classes.Condition)
    return any(functions & extract_type(each, ufl.Coefficient) for each in conditions)


def has_kinks(form: ufl.Form, variables: Sequence[Variable]) -> bool:
    """Whether a variable is in a maximum, a minimum, an absolute value or a condition."""
    functions = {function for variable in variables for function in variable.functions}
    kinds = (ufl.classes.Condition, ufl.classes.MaxValue, ufl.classes.MinValue, ufl.classes.Abs)
    return any(
        functions & extract_type(each, ufl.Coefficient) for each in extract_type(form, kinds)
    )


def _is_continuous(symbol: Any) -> bool:
    if isinstance(symbol, ufl.Constant):
        return True
    if isinstance(symbol, ufl.Argument):
        return False
    return symbol.ufl_element().is_real or symbol.ufl_element() in ufl.H1
