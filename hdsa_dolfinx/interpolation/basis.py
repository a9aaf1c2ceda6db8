"""Nodal bases with their nodes in any order. The parsers use them, so they need no MPI."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import basix
import numpy as np
import numpy.typing as npt

type Array = npt.NDArray[np.float64]


@dataclass(frozen=True)
class Basis:
    """The polynomials on a reference cell that are 1 at one node and 0 at the others."""

    cell: str
    degree: int
    nodes: tuple[tuple[float, ...], ...]
    family: str = "P"

    @classmethod
    def of(cls, element: basix.finite_element.FiniteElement) -> Self:
        """Describe a nodal Lagrange element."""
        return cls(element.cell_type.name, element.degree, tuple(map(tuple, element.points)))

    @classmethod
    def constant(cls, cell: str) -> Self:
        """Return the basis of data with one value per cell."""
        return cls(cell, 0, (tuple(basix.geometry(basix.CellType[cell]).mean(axis=0)),))

    @property
    def dimension(self) -> int:
        """The dimension of the cell."""
        return len(self.nodes[0])

    def dolfinx_order(self) -> npt.NDArray[np.intp]:
        """Return where each node of a DOLFINx cell is among these."""
        # A quadratic serendipity cell has the first nodes of the Lagrange one.
        points = _lagrange(self.cell, self.degree).points[: len(self.nodes)]
        return np.abs(points[:, None] - np.array(self.nodes)).sum(axis=2).argmin(axis=1)

    def tabulate(self, points: Array, order: int = 0) -> Array:
        """Return values, and at order 1 slopes, with the axes (derivative, point, node)."""
        element, change = _spanning_element(self)
        return element.tabulate(order, np.ascontiguousarray(points))[..., 0] @ change


def _lagrange(cell: str, degree: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell], degree, variant)


def serendipity_weights(cell: str) -> Array:
    """Return, for each node that a quadratic serendipity cell lacks, its weights on the others.

    The nodes are in DOLFINx's order: those that are lacking are on the faces, and then inside.
    """
    element = _lagrange(cell, 2)
    count = sum(map(len, element.entity_dofs[:2]))
    basis = Basis(cell, 2, tuple(map(tuple, element.points[:count])), "serendipity")
    return basis.tabulate(element.points[count:])[0]


@cache
def _spanning_element(basis: Basis) -> tuple[basix.finite_element.FiniteElement, Array]:
    element = basix.create_element(
        basix.ElementFamily[basis.family],
        basix.CellType[basis.cell],
        basis.degree,
        basix.LagrangeVariant.equispaced,
        basix.DPCVariant.unset if basis.family == "P" else basix.DPCVariant.simplex_equispaced,
        discontinuous=basis.degree == 0,
    )
    return element, np.linalg.inv(element.tabulate(0, np.array(basis.nodes))[0, :, :, 0])
