"""Vector and mixed fields."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import Keys, derive
from hdsa_dolfinx.spaces.base import Component
from hdsa_dolfinx.spaces.field import FieldSpace, FiniteElementSpace, require_lagrange
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.moments import MomentSpace, has_moments


class MixedSpace(FunctionLayout):
    """A blocked or mixed space. Components with the same element share one scalar space."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        super().__init__(V)
        if V.dofmap.bs > 1:
            require_lagrange(V.sub(0).ufl_element())
        scalars: dict[object, FiniteElementSpace] = {}
        parts = []
        for leaf in _leaves(V):
            element = leaf.ufl_element()
            if element not in scalars:
                scalars[element] = component_space(fem.functionspace(V.mesh, element))
            scalar = scalars[element]
            rows = np.empty(scalar.size + scalar.V.dofmap.index_map.num_ghosts, dtype=np.int64)
            rows[scalar.V.dofmap.list] = leaf.dofmap.list
            parts.append(Component(scalar, rows[: scalar.size]))
        self._components = tuple(parts)

    @property
    def components(self) -> tuple[Component, ...]:
        """The fields that have no parts, depth first."""
        return self._components

    @cached_property
    def keys(self) -> Keys:
        """An identity for each dof that is the same on any number of ranks."""
        keys = np.empty(self.size, dtype=np.uint64)
        for index, part in enumerate(self.components):
            keys[part.rows] = derive(part.space.keys, index)
        return keys

    def mass(self, primal: Array) -> Array:
        """Apply the block-diagonal M. Collective."""
        dual = np.empty(primal.shape)
        for part in self.components:
            dual[part.rows] = part.space.mass(primal[part.rows])
        return dual

    def mass_solve(self, dual: Array) -> Array:
        """Apply M⁻¹. Collective."""
        primal = np.empty(dual.shape)
        for part in self.components:
            primal[part.rows] = part.space.mass_solve(dual[part.rows])
        return primal


def component_space(V: fem.FunctionSpace) -> FiniteElementSpace:
    """Return the space of an element that has no parts, or raise ``ValueError``."""
    return MomentSpace(V) if has_moments(V) else FieldSpace(V)


def _leaves(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if V.num_sub_spaces == 0:
        yield V
    for index in range(V.num_sub_spaces):
        yield from _leaves(V.sub(index))
