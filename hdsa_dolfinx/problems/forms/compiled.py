"""Forms that are compiled on first use, and assembled at the stand-ins' present values."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.jit import EntityMaps, compile_form
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.forms.maps import Curvature, FieldMap, FiniteMap, LinearMap
from hdsa_dolfinx.problems.forms.symbolic import compilable_parts, differentiate
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.spaces.finite import FiniteSpace


class CompiledForm:
    """A form, which may be empty or have integrals over several meshes."""

    def __init__(self, form: ufl.Form, entity_maps: EntityMaps) -> None:
        self.form = form
        self.entity_maps = entity_maps

    @cached_property
    def parts(self) -> list[fem.Form]:
        """The compiled form on each mesh. Collective."""
        return [compile_form(part, self.entity_maps) for part in compilable_parts(self.form)]


class VectorForm(CompiledForm):
    """A linear form whose test function is in the space of ``rows``."""

    def __init__(self, form: ufl.Form, rows: Variable, entity_maps: EntityMaps) -> None:
        super().__init__(form, entity_maps)
        self._rows = rows

    @cached_property
    def _vector(self) -> la.Vector:
        return fem.Function.copy(self._rows.function).x

    def assemble(self) -> Array:
        """Return a new column. Collective."""
        if self.form.empty():
            return np.zeros((self._rows.space.size, 1))
        vector = self._vector
        vector.array[:] = 0.0
        for part in self.parts:
            fem.assemble_vector(vector.array, part)
        vector.scatter_reverse(la.InsertMode.add)
        return self._rows.rows(vector.array[: vector.index_map.size_local * vector.block_size])


class MatrixForm(CompiledForm):
    """A bilinear form, which is assembled again only when something in it has changed."""

    def __init__(
        self, form: ufl.Form, rows: Variable, columns: Variable, entity_maps: EntityMaps
    ) -> None:
        super().__init__(form, entity_maps)
        self._rows, self._columns = rows.space, columns.space
        self._last: tuple[list[Array], LinearMap] | None = None

    def assemble(self) -> LinearMap:
        """Return the matrix, which is the same object as last time if it is equal. Collective."""
        inputs = [function.x.array for function in self.form.coefficients()]
        inputs += [constant.value for constant in self.form.constants()]
        inputs += [domain.ufl_cargo().geometry.x for domain in self.form.ufl_domains()]
        same = self._last is not None and all(map(np.array_equal, inputs, self._last[0]))
        if not self._rows.comm.allreduce(same, op=MPI.LAND) or self._last is None:
            self._last = [array.copy() for array in inputs], self._assemble()
        return self._last[1]

    @event("Assemble")
    def _assemble(self) -> LinearMap:
        total, *others = (dolfinx.fem.petsc.assemble_matrix(part) for part in self.parts)
        total.assemble()
        for other in others:
            other.assemble()
            total.axpy(1.0, other, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            other.destroy()
        if not isinstance(self._columns, FiniteSpace):
            return FieldMap(total)
        matrix = FiniteMap(total, self._rows, self._columns)
        total.destroy()
        return matrix


class ScalarForm(CompiledForm):
    """A functional with its first and second derivatives.

    Args:
        form: The functional.
        variables: What to differentiate by, with finite vectors last.
        entity_maps: The maps between the meshes in the form.
    """

    def __init__(
        self, form: ufl.Form, variables: Sequence[Variable], entity_maps: EntityMaps
    ) -> None:
        super().__init__(form, entity_maps)
        self._variables = variables

    def value(self) -> float:
        """Return the functional's value. Collective."""
        local = sum(float(fem.assemble_scalar(part)) for part in self.parts)
        return float(self._variables[0].space.comm.allreduce(local))

    def gradient(self, variable: Variable) -> Array:
        """Return a first derivative, as a dual column. Collective."""
        return self._gradients[variable].assemble()

    def curvature(self) -> Curvature:
        """Return all the second derivatives. Collective."""
        return Curvature({pair: form.assemble() for pair, form in self._hessians.items()})

    @cached_property
    def _gradients(self) -> dict[Variable, VectorForm]:
        return {
            variable: VectorForm(differentiate(self.form, variable), variable, self.entity_maps)
            for variable in self._variables
        }

    @cached_property
    def _hessians(self) -> dict[tuple[Variable, Variable], MatrixForm]:
        hessians = {}
        for index, row in enumerate(self._variables):
            for column in self._variables[index:]:
                form = differentiate(self._gradients[row].form, column)
                if not form.empty():
                    hessians[row, column] = MatrixForm(form, row, column, self.entity_maps)
        return hessians
