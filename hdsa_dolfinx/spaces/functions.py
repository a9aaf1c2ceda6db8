"""Spaces whose values are DOLFINx Functions."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space, Value


class FunctionLayout(Space):
    """A space whose rows are the owned dofs of ``V``, in DOLFINx's order."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        index_map, block_size = V.dofmap.index_map, V.dofmap.index_map_bs
        super().__init__(
            V.mesh.comm, index_map.size_local * block_size, index_map.size_global * block_size
        )
        self.V = V

    @cached_property
    def _template(self) -> fem.Function:
        # A new Function takes MPI communicators, which are scarce. A copy takes none.
        return fem.Function(self.V)

    def read(self, value: Value, name: str) -> Array:
        """Return the owned dofs of a Function of this space."""
        if not isinstance(value, fem.Function):
            raise ValueError(f"{name} must be a dolfinx.fem.Function, not {type(value).__name__}")
        other = value.function_space
        if other.mesh._cpp_object is not self.V.mesh._cpp_object:
            raise ValueError(f"{name} is in a different function space: it is on another mesh")
        if other.component():
            raise ValueError(f"{name} is a view of a larger Function: call collapse() on it")
        if other.ufl_element() != self.V.ufl_element():
            raise ValueError(
                f"{name} is in a different function space: its element is {other.ufl_element()}, "
                f"not {self.V.ufl_element()}"
            )
        if np.iscomplexobj(value.x.array):
            raise ValueError(f"{name} must be real, not complex")
        if other._cpp_object is self.V._cpp_object:
            return value.x.array[: self.size]
        # A collapsed sub-space numbers the same dofs in another order.
        by_node = value.x.array.reshape(-1, other.dofmap.bs)
        ordered = np.empty_like(by_node)
        ordered[self.V.dofmap.list] = by_node[other.dofmap.list]
        return ordered.ravel()[: self.size]

    def unpack(self, column: Array) -> fem.Function:
        """Return a new Function with its ghosts up to date. Collective."""
        function = self._template.copy()
        function.x.array[: self.size] = column
        function.x.scatter_forward()
        return function
