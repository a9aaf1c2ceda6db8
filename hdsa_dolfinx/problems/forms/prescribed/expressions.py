"""Boundary and initial values as the user writes them: UFL expressions, at a Function's nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from hdsa_dolfinx.spaces.cells import Indices


@dataclass(frozen=True)
class Formula:
    """An expression that stands in for the values of a Function.

    Attributes:
        expression: In the user's symbols.
        function: A Function of the space into which it is interpolated.
        name: Its name in error messages.
        cells: The owned cells that have a node which matters.
    """

    expression: Any
    function: fem.Function
    name: str
    cells: Indices

    @classmethod
    def of(
        cls, given: Any, V: fem.FunctionSpace, name: str, dofs: Indices | None = None
    ) -> "Formula":
        """Check an expression, which is wanted at some dofs or at all. Collective."""
        if not isinstance(given, ufl.core.expr.Expr):
            raise ValueError(f"{name} must be a UFL expression, not {type(given).__name__}")
        function = fem.Function(V)
        if given.ufl_shape != function.ufl_shape:
            raise ValueError(
                f"{name} must have the shape {function.ufl_shape}, not {given.ufl_shape}"
            )
        if not all(map(_is_nodal, fields_of(V.ufl_element()))):
            raise ValueError(f"{name} can be an expression only in a Lagrange space")
        if ufl.algorithms.extract_arguments(given):
            raise ValueError(f"{name} cannot have a test or a trial function")
        nodes = V.dofmap.list[: V.mesh.topology.index_map(V.mesh.topology.dim).size_local]
        wanted = (
            np.full(len(nodes), True)
            if dofs is None
            else np.isin(nodes, dofs // V.dofmap.bs).any(axis=1)
        )
        return cls(given, function, name, np.flatnonzero(wanted).astype(np.int32))


class FormulaBC(fem.DirichletBC):
    """A condition whose value a problem computes from ``formula``."""

    def __init__(self, bc: fem.DirichletBC, formula: Formula) -> None:
        super().__init__(bc._cpp_object)
        self._formula = formula


def dirichletbc(value: Any, dofs: npt.ArrayLike, V: fem.FunctionSpace) -> fem.DirichletBC:
    """Return a Dirichlet condition whose value is a UFL expression. Collective.

    A problem interpolates it at each control and time, and differentiates through it. To DOLFINx,
    the condition has the value that the expression has now.

    Example:
        ```py
        inflow = hdsa.dirichletbc(ufl.as_vector([speed * y * (1 - y), 0]), dofs, V)
        ```

    Args:
        value: An expression in the control, the time, the position and any coefficients.
        dofs: As ``fem.locate_dofs_topological`` or ``fem.locate_dofs_geometrical`` gives them.
        V: The Lagrange space of the field, which may be a sub-space of the state's.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    rows, bs = np.asarray(dofs, dtype=np.int32), V.dofmap.bs
    if V.component():
        rows, (own, (into_whole, *_)) = np.atleast_2d(rows)[0], V.collapse()
        order = np.argsort(into_whole)
        places = order[np.searchsorted(into_whole, rows, sorter=order)].astype(np.int32)
        formula = Formula.of(value, own, "The boundary value", places)
        bc = fem.dirichletbc(formula.function, [rows, places], V)
    else:
        formula = Formula.of(value, V, "The boundary value", bs * rows)
        bc = fem.dirichletbc(formula.function, rows)
    points = formula.function.function_space.element.interpolation_points
    formula.function.interpolate(fem.Expression(value, points, V.mesh.comm), formula.cells)
    formula.function.x.scatter_forward()
    return FormulaBC(bc, formula)


def fields_of(element: Any) -> list[Any]:
    """Return the scalar, vector and tensor elements in a mixed one, depth first."""
    if not element.is_mixed:
        return [element]
    return [field for each in element.sub_elements for field in fields_of(each)]


def _is_nodal(element: Any) -> bool:
    if element.is_real or element.is_quadrature:
        return False
    return element.basix_element.interpolation_is_identity
