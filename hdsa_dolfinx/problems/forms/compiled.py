"""Forms that are compiled on first use, and assembled at the stand-ins' present values."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_type

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg import sparse
from hdsa_dolfinx.linalg.blocks import Array, everywhere
from hdsa_dolfinx.linalg.panels import copy_in_tiles
from hdsa_dolfinx.problems.compilation.compiler import Compiler
from hdsa_dolfinx.problems.forms.blocked import blocks_of, joined
from hdsa_dolfinx.problems.forms.maps import (
    Blocks,
    Curvature,
    FieldMap,
    FiniteMap,
    LinearMap,
    between,
    linear_map,
    unmapped,
)
from hdsa_dolfinx.problems.forms.symbolic import depends_on, differentiate
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.spaces.finite import FiniteSpace


class CompiledForm:
    """A form, which may be empty or have integrals over several meshes."""

    def __init__(self, form: ufl.Form, compiler: Compiler) -> None:
        self.form = compiler.prepared(form)
        self.compiler = compiler

    @cached_property
    def blocks(self) -> dict[tuple[int, ...], list[fem.Form]]:
        """The compiled parts of each block. Collective."""
        return {key: self.compiler.compile(block) for key, block in blocks_of(self.form).items()}

    def _inputs(self) -> list[Array]:
        """Return views of all the values that assembly reads."""
        inputs = [function.x.array for function in self.form.coefficients()]
        inputs += [constant.value for constant in self.form.constants()]
        return inputs + [domain.ufl_cargo().geometry.x for domain in self.form.ufl_domains()]


class VectorForm(CompiledForm):
    """A linear form whose test function is in the space of ``rows``."""

    def __init__(self, form: ufl.Form, rows: Variable, compiler: Compiler) -> None:
        super().__init__(form, compiler)
        self._rows = rows
        self._intercept: tuple[list[Array], Array] | None = None

    @cached_property
    def _vectors(self) -> list[la.Vector]:
        return [fem.Function.copy(function).x for function in self._rows.functions]

    def assemble(self) -> Array:
        """Return a new column. Collective."""
        if self.form.empty():
            return np.zeros((self._rows.space.size, 1))
        owned = []
        for index, vector in enumerate(self._vectors):
            vector.array[:] = 0.0
            for part in self.blocks.get((index,), []):
                fem.assemble_vector(vector.array, part)
            vector.scatter_reverse(la.InsertMode.add)
            owned.append(vector.array[: vector.index_map.size_local * vector.block_size])
        return self._rows.rows(np.concatenate(owned))

    def is_affine(self, variables: Sequence[Variable], slopes: Iterable["MatrixForm"]) -> bool:
        """Whether it is its ``intercept`` plus its derivatives' products, and large enough to care.

        A product with a matrix costs far less than assembly. A step has no derivative to show.
        """
        return (
            self._rows.space.global_size > sparse.SMALL_ROWS
            and not any(depends_on(each.form, v) for each in slopes for v in variables)
            and not extract_type(self.form, ufl.classes.Conditional)
        )

    def intercept(self, point: Blocks) -> Array:
        """Return the column where the variables are zero, and leave them at a point. Collective."""
        load({variable: np.zeros(column.shape) for variable, column in point.items()})
        inputs, known = self._inputs(), self._intercept
        same = known is not None and all(map(np.array_equal, inputs, known[0]))
        if not everywhere(self._rows.space.comm, same) or known is None:
            known = self._intercept = [array.copy() for array in inputs], self.assemble()
        load(point)
        return known[1]


@dataclass(frozen=True)
class _Assembled:
    """A matrix, and the values in its form. It holds the form, whose parts' ids are in a key."""

    matrix: LinearMap
    inputs: list[Array]
    form: ufl.Form


# The members of an ensemble, and a model with and without terms, have most matrices in common.
_latest: WeakValueDictionary[Hashable, _Assembled] = WeakValueDictionary()
_patterns: WeakValueDictionary[Hashable, FieldMap] = WeakValueDictionary()


class MatrixForm(CompiledForm):
    """A bilinear form, which is assembled only if neither it nor an equal one has these values."""

    def __init__(
        self, form: ufl.Form, rows: Variable, columns: Variable, compiler: Compiler
    ) -> None:
        super().__init__(form, compiler)
        self._variables, self._rows, self._columns = (
            (rows, columns),
            unmapped(rows),
            unmapped(columns),
        )
        self._last: _Assembled | None = None

    def assemble(self) -> LinearMap:
        """Return the matrix, which is the same object as last time if it is equal. Collective."""
        inputs = self._inputs()
        for known in (self._last, _latest.get(self._key)):
            same = known is not None and all(map(np.array_equal, inputs, known.inputs))
            # Ranks collect garbage at different times, so one may have lost what another has.
            if everywhere(self._rows.space.comm, same) and known is not None:
                self._last = known
                return known.matrix
        self._last = _Assembled(self.assemble_once(), [array.copy() for array in inputs], self.form)
        _latest[self._key] = self._last
        return self._last.matrix

    def forget(self) -> None:
        """Keep the last matrix no longer."""
        self._last = None

    def assemble_once(self) -> LinearMap:
        """Return the matrix and keep no copy, for one that is seldom needed again. Collective."""
        return between(self._assemble(), *self._variables)

    @cached_property
    def _key(self) -> Hashable:
        """What two forms share if equal values give them the same matrix."""
        form = self.form
        functions = (*form.arguments(), *form.coefficients())
        parts = [each.ufl_function_space() for each in functions]
        tags = [integral.subdomain_data() for integral in form.integrals()]
        # Unlike MeshTags, a list of entities can change between two forms.
        parts += [form if isinstance(each, list) else each for each in tags]
        parts += [*form.ufl_domains(), *(self.compiler.entity_maps or ())]
        options = repr(self.compiler.form_compiler_options)
        return form.signature(), options, *(each.space for each in self._variables), *map(id, parts)

    @event("Assemble")
    def _assemble(self) -> LinearMap:
        rows, columns = self._rows, self._columns
        if self._is_dense():
            return FiniteMap(_dense_sum_of(self.blocks[0, 0]), columns.space)
        like = self._same_pattern()
        mats = {key: _sum_of(parts, like) for key, parts in self.blocks.items()}
        if len(rows.functions) > 1 or len(columns.functions) > 1:
            mat = joined(mats, rows.space, columns.space)
        else:
            mat = mats[0, 0]
        if rows.order is not None or columns.order is not None:
            orders = rows.order, columns.order
            own = [o or whole for o, whole in zip(orders, _ranges(mat), strict=True)]
            mixed, mat = mat, mat.createSubMatrix(*own)
            mixed.destroy()
        matrix = linear_map(mat, rows.space, columns.space)
        if self._pattern_key and isinstance(matrix, FieldMap):
            _patterns[self._pattern_key] = matrix
        return matrix

    def _same_pattern(self) -> PETSc.Mat | None:
        """Return a living matrix with this one's nonzeros, which take a third of the assembly."""
        if not self._pattern_key:
            return None
        known = _patterns.get(self._pattern_key)
        return known.mat if everywhere(self._rows.space.comm, known is not None) and known else None

    @cached_property
    def _pattern_key(self) -> Hashable:
        """The spaces, if they alone give the pattern: it couples the dofs within every cell."""
        variables, integrals = (self._rows, self._columns), self.form.integrals()
        plain = all(len(each.functions) == 1 and each.order is None for each in variables)
        within = {each.integral_type() for each in integrals} <= {"cell", "exterior_facet"}
        if plain and within and self._covers_mesh and not self.compiler.entity_maps:
            return self._rows.space, self._columns.space
        return None

    @property
    def _covers_mesh(self) -> bool:
        integrals = self.form.integrals()
        return any(
            i.integral_type() == "cell" and i.subdomain_id() == "everywhere" for i in integrals
        )

    def _is_dense(self) -> bool:
        """Whether it maps a finite vector to every row of one field."""
        rows, columns = self._rows, self._columns
        return (
            isinstance(columns.space, FiniteSpace)
            and not isinstance(rows.space, FiniteSpace)
            and len(rows.functions) == len(columns.functions) == 1
            and rows.order is None
            and self._covers_mesh
        )


def _dense_sum_of(parts: list[fem.Form]) -> Array:
    """Return this rank's rows. PETSc adds to a dense matrix without searching each row."""
    dofmap, count = parts[0].function_spaces[0].dofmap, parts[0].function_spaces[1].dofmap.bs
    index_map, block = dofmap.index_map, dofmap.index_map_bs
    nodes = index_map.size_local + index_map.num_ghosts
    # A parallel matrix would look up its local part for each row of each cell.
    mat = PETSc.Mat().createDense((block * nodes, count), (block, count), comm=PETSc.COMM_SELF)
    maps = [
        PETSc.LGMap().create(np.arange(length, dtype=PETSc.IntType), size, PETSc.COMM_SELF)
        for length, size in ((nodes, block), (1, count))
    ]
    mat.setLGMap(*maps)
    total = la.vector(index_map, block * count)
    rows = copy_in_tiles(
        _filled(mat, parts).getDenseArray(readonly=True), total.array.reshape(-1, count)
    )
    mat.destroy()
    total.scatter_reverse(la.InsertMode.add)
    return rows[: block * index_map.size_local].copy()


def _filled(mat: PETSc.Mat, parts: list[fem.Form]) -> PETSc.Mat:
    for part in parts:
        dolfinx.fem.petsc.assemble_matrix(mat, part)
    mat.assemble()
    return mat


def _sum_of(parts: list[fem.Form], like: PETSc.Mat | None) -> PETSc.Mat:
    if like is not None:
        return _filled(like.duplicate(), parts)
    total, *others = (dolfinx.fem.petsc.assemble_matrix(part) for part in parts)
    total.assemble()
    for other in others:
        other.assemble()
        total.axpy(1.0, other, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        other.destroy()
    return total


def _ranges(mat: PETSc.Mat) -> list[PETSc.IS]:
    ends = mat.getOwnershipRange(), mat.getOwnershipRangeColumn()
    return [PETSc.IS().createStride(last - first, first, 1, mat.comm) for first, last in ends]


class ScalarForm(CompiledForm):
    """A functional with its first and second derivatives.

    Args:
        form: The functional.
        variables: What to differentiate by.
        compiler: What compiles the forms.
    """

    def __init__(self, form: ufl.Form, variables: Sequence[Variable], compiler: Compiler) -> None:
        super().__init__(form, compiler)
        # No matrix may have the rows of a finite vector and the columns of a field.
        self._variables = sorted(
            variables, key=lambda v: isinstance(unmapped(v).space, FiniteSpace)
        )

    def value(self) -> float:
        """Return the functional's value. Collective."""
        local = sum(float(fem.assemble_scalar(part)) for part in self.blocks.get((), []))
        return float(self._variables[0].space.comm.allreduce(local))

    def gradient(self, variable: Variable, point: Blocks, curvature: Curvature) -> Array:
        """Return a first derivative at the stand-ins' point, given the second. Collective."""
        form = self._gradients[variable]
        if variable in self._affine:
            return form.intercept(point) + curvature.apply(variable, point)
        return form.assemble()

    def curvature(self) -> Curvature:
        """Return all the second derivatives. Collective."""
        return Curvature({pair: form.assemble() for pair, form in self._hessians.items()})

    @cached_property
    def _gradients(self) -> dict[Variable, VectorForm]:
        return {
            variable: VectorForm(differentiate(self.form, variable), variable, self.compiler)
            for variable in self._variables
        }

    @cached_property
    def _affine(self) -> list[Variable]:
        """The variables whose gradient is affine."""
        return [
            variable
            for variable, form in self._gradients.items()
            if not form.form.empty()
            and form.is_affine(
                self._variables, [each for pair, each in self._hessians.items() if variable in pair]
            )
        ]

    @cached_property
    def _hessians(self) -> dict[tuple[Variable, Variable], MatrixForm]:
        hessians = {}
        for index, row in enumerate(self._variables):
            for column in self._variables[index:]:
                form = differentiate(self._gradients[row].form, column)
                if not form.empty():
                    hessians[row, column] = MatrixForm(form, row, column, self.compiler)
        return hessians


def load(point: Blocks) -> None:
    """Give several stand-ins a column each. Collective."""
    for variable, column in point.items():
        variable.load(column)
