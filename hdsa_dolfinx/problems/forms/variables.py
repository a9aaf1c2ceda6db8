"""Private stand-ins for the user's states and controls, so that theirs never change."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.factory import space_of
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.spaces.lists import pieces_of

type State = fem.Function | Sequence[fem.Function]


class Variable:
    """What forms are differentiated by: a Function, or a list of them. Collective.

    Attributes:
        name: Its name in error messages.
        space: The layout of its blocks.
        functions: What stands in the private forms.
        substitutions: The expression that replaces each of the user's symbols.
        order: Where each row is among the stand-ins' global dofs, or ``None`` if in its own place.
    """

    order: PETSc.IS | None = None

    def __init__(self, symbol: State, mesh: dolfinx.mesh.Mesh, name: str) -> None:
        self.name, self._symbol = name, symbol
        self.space: Space = space_of(symbol, mesh.comm, name)
        symbols = [symbol] if isinstance(symbol, fem.Function) else symbol
        self.functions = [fem.Function.copy(each) for each in symbols]
        self.substitutions: dict[Any, Any] = dict(zip(symbols, self.functions, strict=True))

    @property
    def function(self) -> fem.Function:
        """The one stand-in. Only a list on several meshes, or with a Real space, has more."""
        (function,) = self.functions
        return function

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh of the first stand-in."""
        return self.functions[0].function_space.mesh

    def arguments(self, number: int) -> list[ufl.Argument]:
        """Return a test (0) or trial (1) function for each stand-in."""
        parts = range(len(self.functions)) if len(self.functions) > 1 else [None]
        pairs = zip(self.functions, parts, strict=True)
        return [ufl.Argument(function.function_space, number, part) for function, part in pairs]

    def tests(self) -> list[ufl.core.expr.Expr]:
        """Return what replaces the test function of each of the user's symbols."""
        return self.arguments(0)

    def like(self, symbol: State, name: str) -> "Variable":
        """Return a stand-in with the same layout for other symbols. Collective."""
        return Variable(symbol, self.mesh, name)

    def twin(self, name: str) -> "Variable":
        """Return another stand-in for the same symbols. Collective."""
        return self.like(self._symbol, name)

    def current(self) -> Array:
        """Return what the user's symbols hold now, as a column. Collective."""
        return self.space.pack([self._symbol], self.name)

    def expression(self) -> ufl.core.expr.Expr:
        """Return the user's symbols, in the shape of the one stand-in."""
        return next(iter(self.substitutions))

    def exposed(self, form: ufl.Form) -> ufl.Form:
        """Return an equal form in which the stand-ins show all that depends on this variable."""
        return form

    def load(self, column: Array) -> None:
        """Give the stand-ins a value. Collective."""
        for function, (part, rows) in zip(self.functions, pieces_of(self.space), strict=True):
            function.x.array[: part.size] = column[rows, 0]
            function.x.scatter_forward()

    def rows(self, owned: Array) -> Array:
        """Turn the owned entries of the assembled vectors into a column. Collective."""
        return owned[:, None].copy()

    @contextmanager
    def lent(self, column: Array) -> Iterator[None]:
        """Let the user's own symbols hold a value for a moment. Collective."""
        self.load(column)
        own = [s.value if isinstance(s, fem.Constant) else s.x.array for s in self.substitutions]
        kept = [array.copy() for array in own]
        try:
            for array, values in zip(own, self._symbol_values(column), strict=True):
                array[...] = values.reshape(array.shape)
            yield
        finally:
            for array, values in zip(own, kept, strict=True):
                array[...] = values

    def _symbol_values(self, column: Array) -> list[Array]:
        return [function.x.array for function in self.functions]


class ConstantVariable(Variable):
    """Constants, laid end to end in a Real Function, which UFL can differentiate. Collective."""

    def __init__(self, constants: list[fem.Constant], mesh: dolfinx.mesh.Mesh, name: str) -> None:
        length = sum(constant.value.size for constant in constants)
        element = basix.ufl.real_element(mesh.basix_cell(), value_shape=(length,))
        self.name = name
        self.space = FiniteSpace(mesh.comm, length)
        self.functions = [fem.Function(fem.functionspace(mesh, element))]
        entries = iter(self.function)
        self.substitutions = {c: take(entries, c.ufl_shape) for c in constants}

    def current(self) -> Array:
        """Return what the user's Constants hold now, as a column. Collective."""
        values = np.concatenate([constant.value.ravel() for constant in self.substitutions])
        return self.space.pack([values], self.name)

    def expression(self) -> ufl.core.expr.Expr:
        """Return the entries of the user's Constants, as one vector."""
        return flattened(list(self.substitutions))

    def load(self, column: Array) -> None:
        """Give the stand-in a value. Collective."""
        array = self.function.x.array
        array[:] = self.space.unpack(column[:, 0])[: len(array)]

    def rows(self, owned: Array) -> Array:
        """Move an assembled vector to the rank that owns finite vectors. Collective."""
        return np.concatenate(self.space.comm.allgather(owned))[: self.space.size, None]

    def _symbol_values(self, column: Array) -> list[Array]:
        ends = np.cumsum([constant.value.size for constant in self.substitutions])
        return np.split(self.space.unpack(column[:, 0]), ends[:-1])


class MergedVariable(Variable):
    """A list of Functions on one mesh, whose stand-in is one mixed Function. Collective."""

    def __init__(self, symbols: Sequence[fem.Function], W: fem.FunctionSpace, name: str) -> None:
        self.name, self._symbol = name, symbols
        self.space = space_of(symbols, W.mesh.comm, name)
        self.functions = [fem.Function(W)]
        self.substitutions = dict(zip(symbols, self._split(self.function), strict=True))
        self._dofs = np.concatenate(
            [_dofs_in(W.sub(k), symbol.function_space) for k, symbol in enumerate(symbols)]
        )
        first = W.dofmap.index_map.local_range[0] * W.dofmap.index_map_bs
        self.order = PETSc.IS().createGeneral(self._dofs + first, comm=self.space.comm)

    def tests(self) -> list[ufl.core.expr.Expr]:
        """Return each symbol's part of the mixed test function."""
        return self._split(self.arguments(0)[0])

    def like(self, symbol: State, name: str) -> Variable:
        """Return a stand-in in the same mixed space for other symbols. Collective."""
        return MergedVariable(symbol, self.function.function_space, name)

    def expression(self) -> ufl.core.expr.Expr:
        """Return the entries of the user's Functions, as one vector."""
        return flattened(self._symbol)

    def load(self, column: Array) -> None:
        """Give the stand-in a value. Collective."""
        self.function.x.array[self._dofs] = column[:, 0]
        self.function.x.scatter_forward()

    def rows(self, owned: Array) -> Array:
        """Put the owned entries of an assembled vector in the order of the list."""
        return owned[self._dofs, None]

    def _split(self, mixed: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
        entries = iter(mixed)
        return [take(entries, symbol.ufl_shape) for symbol in self._symbol]


def state_variable(symbol: Any, name: str = "state") -> Variable:
    """Return the stand-in for a state. Collective."""
    if isinstance(symbol, fem.Function):
        return Variable(symbol, symbol.function_space.mesh, name)
    symbols = list(symbol) if isinstance(symbol, list | tuple) else []
    if not symbols or not all(isinstance(each, fem.Function) for each in symbols):
        raise ValueError(f"{name} must be a dolfinx.fem.Function or a list of them, not {symbol!r}")
    require_distinct(symbols, name)
    mesh = symbols[0].function_space.mesh
    space_of(symbols, mesh.comm, name)
    if not all(_can_merge(each.function_space, mesh) for each in symbols):
        return Variable(symbols, mesh, name)
    element = basix.ufl.mixed_element([each.ufl_element() for each in symbols])
    return MergedVariable(symbols, fem.functionspace(mesh, element), name)


def require_distinct(symbols: Sequence[Any], name: str) -> None:
    """Raise ``ValueError`` if a list has a symbol twice."""
    if len(set(map(id, symbols))) < len(symbols):
        raise ValueError(f"{name} lists the same Function or Constant twice")


def flattened(symbols: Sequence[Any]) -> ufl.core.expr.Expr:
    """Return the entries of several expressions as one vector."""
    return ufl.as_vector([each[i] for each in symbols for i in np.ndindex(each.ufl_shape)])


def take(entries: Any, shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    """Arrange the next entries as a tensor."""
    if not shape:
        return next(entries)
    return ufl.as_tensor([take(entries, shape[1:]) for _ in range(shape[0])])


def _can_merge(V: fem.FunctionSpace, mesh: dolfinx.mesh.Mesh) -> bool:
    element = V.ufl_element()
    plain = V.value_size == element.reference_value_size and not element.is_real
    return plain and V.mesh._cpp_object is mesh._cpp_object


def _dofs_in(sub: fem.FunctionSpace, V: fem.FunctionSpace) -> Any:
    """Return the mixed space's dof for each owned dof of one of its parts."""
    index_map, size = V.dofmap.index_map, V.dofmap.bs
    dofs = np.empty((index_map.size_local + index_map.num_ghosts, size), dtype=PETSc.IntType)
    dofs[V.dofmap.list] = sub.dofmap.list.reshape(*V.dofmap.list.shape, size)
    return dofs[: index_map.size_local].ravel()
