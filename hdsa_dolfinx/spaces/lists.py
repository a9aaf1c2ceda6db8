"""States and controls that are lists of fields and finite vectors."""

import numbers
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import Keys, derive
from hdsa_dolfinx.spaces.base import Component, Space, Value


def is_list_of_fields(value: Any) -> bool:
    """Whether a value is a list with a Function in it, which no finite vector is."""
    return isinstance(value, list | tuple) and any(isinstance(v, fem.Function) for v in value)


def as_part(value: Any) -> Value:
    """Return an entry of a list, with a number or a Constant turned into a finite vector."""
    if isinstance(value, fem.Constant):
        return value.value.ravel()
    return np.array([value]) if isinstance(value, numbers.Real) else value


class ListSpace(Space):
    """Lists with a value of each of several spaces. A rank holds their rows one after another.

    Attributes:
        parts: The spaces, which may be on different meshes.
        slices: The rows of each.
    """

    def __init__(self, parts: Sequence[Space]) -> None:
        self.parts = tuple(parts)
        starts = [0, *accumulate(part.size for part in parts)]
        self.slices = tuple(slice(*ends) for ends in pairwise(starts))
        super().__init__(parts[0].comm, starts[-1], sum(part.global_size for part in parts))

    @cached_property
    def components(self) -> tuple[Component, ...]:
        """The components of each part in turn."""
        return tuple(
            Component(component.space, np.arange(rows.start, rows.stop)[component.rows])
            for part, rows in pieces_of(self)
            for component in part.components
        )

    @cached_property
    def keys(self) -> Keys:
        """An identity for each row that is the same on any number of ranks."""
        return np.concatenate([derive(p.keys, f"part {k}") for k, p in enumerate(self.parts)])

    def read(self, value: Value, name: str) -> Array:
        """Return this rank's rows of a list."""
        if not isinstance(value, list | tuple) or len(value) != len(self.parts):
            found = f"{len(value)}" if isinstance(value, list | tuple) else type(value).__name__
            raise ValueError(f"{name} must be a list of {len(self.parts)} values, not {found}")
        return np.concatenate(
            [part.read(as_part(value[k]), f"{name}[{k}]") for k, part in enumerate(self.parts)]
        )

    def unpack(self, column: Array) -> list[Value]:
        """Return a new list. Collective."""
        return [part.unpack(column[rows]) for part, rows in pieces_of(self)]

    def mass(self, primal: Array) -> Array:
        """Apply the block-diagonal M. Collective."""
        return np.vstack([part.mass(primal[rows]) for part, rows in pieces_of(self)])

    def mass_solve(self, dual: Array) -> Array:
        """Apply M⁻¹. Collective."""
        return np.vstack([part.mass_solve(dual[rows]) for part, rows in pieces_of(self)])


def pieces_of(space: Space) -> list[tuple[Space, slice]]:
    """Return each part of a list with its rows. Any other space is its own only part."""
    if isinstance(space, ListSpace):
        return list(zip(space.parts, space.slices, strict=True))
    return [(space, slice(0, space.size))]
