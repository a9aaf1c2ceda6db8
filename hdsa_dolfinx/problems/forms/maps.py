"""Assembled derivatives, which map blocks of one variable to blocks of another."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, Protocol

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array, global_sum
from hdsa_dolfinx.linalg.sparse import SparseMatrix, SplitRows, owned_rows
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.finite import FiniteSpace

type Blocks = Mapping[Variable, Array]


class LinearMap(Protocol):
    """A matrix that multiplies blocks from either side."""

    def __matmul__(self, block: Array) -> Array:
        """Multiply a block. Collective."""

    def transpose_times(self, block: Array) -> Array:
        """Multiply a block by the transpose. Collective."""


class FieldMap(SparseMatrix):
    """A sparse matrix between two fields."""

    def transpose_times(self, block: Array) -> Array:
        """Multiply a block by the transpose. Collective."""
        return self._transpose @ block

    @cached_property
    def _transpose(self) -> SparseMatrix:
        transpose = SparseMatrix(self.mat.transpose(PETSc.Mat()))
        # Products need only the rows, which are a copy.
        transpose.rows, transpose.kernels = SplitRows(transpose.mat), transpose.kernels
        transpose.mat.destroy()
        return transpose


class FiniteMap:
    """A matrix whose columns belong to a finite vector.

    Its transpose is never formed, because that would put rows of the mesh's size on one rank.
    """

    def __init__(self, rows: scipy.sparse.csr_array | Array, columns: Space) -> None:
        self.rows, self._columns = rows, columns

    def __matmul__(self, block: Array) -> Array:
        """Multiply a block. Collective."""
        return self.rows @ np.concatenate(self._columns.comm.allgather(block))

    def transpose_times(self, block: Array) -> Array:
        """Multiply a block by the transpose. Collective."""
        return global_sum(self._columns.comm, self.rows.T @ block)[: self._columns.size]


def linear_map(mat: PETSc.Mat, rows: Space, columns: Space) -> LinearMap:
    """Take over an assembled matrix. Collective."""
    if not isinstance(columns, FiniteSpace):
        return FieldMap(mat)
    owned = owned_rows(mat)
    mat.destroy()
    if isinstance(rows, FiniteSpace):
        owned = scipy.sparse.vstack(rows.comm.allgather(owned), format="csr")[: rows.size]
    return FiniteMap(owned, columns)


class MappedVariable(Variable, ABC):
    """A variable whose stand-in holds a linear map of its values.

    Attributes:
        field: The stand-in, as a variable by itself.
        embedding: The map from ``space`` to that of ``field``.
    """

    def __init__(self, field: Variable, space: Space, embedding: LinearMap) -> None:
        self.name, self.functions = field.name, field.functions
        self.substitutions = field.substitutions
        self.field, self.space, self.embedding = field, space, embedding

    def load(self, column: Array) -> None:
        """Give the stand-in a value. Collective."""
        self.field.load(self.embedding @ column)

    def rows(self, owned: Array) -> Array:
        """Turn the owned entries of an assembled vector into a column. Collective."""
        return self.embedding.transpose_times(self.field.rows(owned))

    @abstractmethod
    def precondition(self, dual: Array) -> Array:
        """Apply a stand-in for the inverse Hessian in this variable. Collective."""


def unmapped(variable: Variable) -> Variable:
    """Return the variable in whose layout a matrix is assembled."""
    return variable.field if isinstance(variable, MappedVariable) else variable


def between(matrix: LinearMap, rows: Variable, columns: Variable) -> LinearMap:
    """Return a matrix between two variables, from the one that was assembled. Collective."""
    if isinstance(columns, MappedVariable):
        matrix = Product(matrix, columns.embedding)
    if not isinstance(rows, MappedVariable):
        return matrix
    if isinstance(matrix, FiniteMap):
        dense = matrix.rows @ np.eye(columns.space.global_size)
        return FiniteMap(rows.embedding.transpose_times(dense), columns.space)
    return Product(_Transpose(rows.embedding), matrix)


class Product:
    """Two matrices, which are applied in turn."""

    def __init__(self, left: LinearMap, right: LinearMap) -> None:
        self._left, self._right = left, right

    def __matmul__(self, block: Array) -> Array:
        """Multiply a block. Collective."""
        return self._left @ (self._right @ block)

    def transpose_times(self, block: Array) -> Array:
        """Multiply a block by the transpose. Collective."""
        return self._right.transpose_times(self._left.transpose_times(block))


class Diagonal:
    """A factor for each row."""

    def __init__(self, factors: npt.NDArray[Any]) -> None:
        self._factors = factors[:, None]

    def __matmul__(self, block: Array) -> Array:
        """Multiply a block."""
        return self._factors * block

    transpose_times = __matmul__


def added[K](tables: Sequence[Mapping[K, LinearMap]]) -> dict[K, LinearMap]:
    """Return the sum of the matrices under each key."""
    total: dict[K, LinearMap] = {}
    for table in tables:
        total |= {key: _Sum(total[key], m) if key in total else m for key, m in table.items()}
    return total


class _Sum:
    def __init__(self, first: LinearMap, second: LinearMap) -> None:
        self._first, self._second = first, second

    def __matmul__(self, block: Array) -> Array:
        return self._first @ block + self._second @ block

    def transpose_times(self, block: Array) -> Array:
        return self._first.transpose_times(block) + self._second.transpose_times(block)


class _Transpose:
    def __init__(self, matrix: LinearMap) -> None:
        self._matrix = matrix

    def __matmul__(self, block: Array) -> Array:
        return self._matrix.transpose_times(block)

    def transpose_times(self, block: Array) -> Array:
        return self._matrix @ block


class Curvature:
    """The second derivatives of a scalar with respect to several variables.

    Args:
        blocks: The nonzero blocks on and above the diagonal.
    """

    def __init__(self, blocks: Mapping[tuple[Variable, Variable], LinearMap]) -> None:
        self.blocks = blocks

    def __add__(self, other: "Curvature") -> "Curvature":
        """Add the derivatives of a scalar whose variables are in the same order."""
        return Curvature(added([self.blocks, other.blocks]))

    def apply(self, row: Variable, directions: Blocks) -> Array:
        """Return the change of the gradient in ``row`` along some directions. Collective."""
        products = []
        for column, direction in directions.items():
            if (row, column) in self.blocks:
                products.append(self.blocks[row, column] @ direction)
            elif (column, row) in self.blocks:
                products.append(self.blocks[column, row].transpose_times(direction))
        if not products:
            return np.zeros((row.space.size, next(iter(directions.values())).shape[1]))
        return reduce(operator.iadd, products)
