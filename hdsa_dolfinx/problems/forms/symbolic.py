"""Checks and transformations of UFL forms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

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
    """Return the user's form in terms of the stand-ins, with its quadrature pinned."""
    functions = [symbol for symbol in substitutions if isinstance(symbol, fem.Function)]
    for coefficient in form.coefficients():
        if coefficient not in functions and any(shares_values(coefficient, f) for f in functions):
            raise ValueError(
                "A form contains a view of the state or the control, such as u.sub(0) or "
                "u.split(), which UFL cannot differentiate through. Use ufl.split(u)."
            )
    return ufl.replace(_pin_quadrature(expand_derivatives(form)), substitutions)


def shares_values(first: Any, second: Any) -> bool:
    """Whether two Functions or Constants, wrapped or not, are the same or views of one vector."""
    first, second = (getattr(symbol, "_cpp_object", symbol) for symbol in (first, second))
    return getattr(first, "x", first) is getattr(second, "x", second)


def differentiate(form: ufl.Form, variable: Variable) -> ufl.Form:
    """Return the derivative, which has one argument more, or is empty."""
    if not depends_on(form, variable):
        return ufl.Form([])
    arguments = variable.arguments(len({argument.number() for argument in form.arguments()}))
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


def depends_on(form: ufl.Form, variable: Variable) -> bool:
    """Whether a variable appears in a form."""
    return not form.empty() and any(f in form.coefficients() for f in variable.functions)


def compilable_parts(form: ufl.Form) -> list[ufl.Form]:
    """Split a form into parts that DOLFINx compiles correctly.

    It takes one mesh of integration at a time, with one set of tags for each kind of integral. And
    FFCx 0.11 takes a value at a rule's single point for a constant of the cell, which it then uses
    in the kernel's other rules too.
    """

    def one_point(integral: ufl.Integral) -> bool:
        return integral.metadata().get("quadrature_degree", 2) < 2

    longer = {each.integral_type() for each in form.integrals() if not one_point(each)}
    parts: dict[tuple[ufl.Mesh, bool, int], list[ufl.Integral]] = {}
    tags: dict[str, dict[int, int]] = {}
    for integral in form.integrals():
        apart = one_point(integral) and integral.integral_type() in longer
        data, known = integral.subdomain_data(), tags.setdefault(integral.integral_type(), {})
        tagging = 0 if data is None else known.setdefault(id(data), len(known))
        parts.setdefault((integral.ufl_domain(), apart, tagging), []).append(integral)
    return [ufl.Form(integrals) for integrals in parts.values()]


def _pin_quadrature(form: ufl.Form) -> ufl.Form:
    """Write down the degrees that FFCx would choose.

    Otherwise each derivative gets a rule of its own, and is not that of the discrete problem.
    """

    def measure(integral: ufl.Integral) -> tuple:
        return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()

    def is_free(integral: ufl.Integral) -> bool:
        rule = integral.metadata().get("quadrature_rule")
        return "quadrature_degree" not in integral.metadata() and rule not in ("custom", "vertex")

    degrees: dict[tuple, int] = {}
    for integral in filter(is_free, form.integrals()):
        degree = np.max(estimate_total_polynomial_degree(integral.integrand()))
        degree += np.max(compute_integrand_scaling_factor(integral)[1])
        degrees[measure(integral)] = max(degrees.get(measure(integral), 0), int(degree))
    return ufl.Form(
        [
            i.reconstruct(metadata=i.metadata() | {"quadrature_degree": degrees[measure(i)]})
            if is_free(i)
            else i
            for i in form.integrals()
        ]
    )
