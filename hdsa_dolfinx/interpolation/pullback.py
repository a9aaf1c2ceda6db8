"""Reference coordinates of points, each in a cell of its own, for many at once."""

from functools import cache

import basix
import numpy as np

from hdsa_dolfinx.interpolation.basis import Basis
from hdsa_dolfinx.linalg.blocks import Array

# How far outside the reference cell a polynomial is still evaluated.
OVERHANG = 0.5
_NEWTON_STEPS = 12


def depth(shape: Basis, reference: Array) -> Array:
    """Return how far reference points lie inside the reference cell: negative outside."""
    normals, offsets = _half_spaces(shape.cell)
    return (offsets[:, None] - normals @ reference.T).min(axis=0)


def pull_back(shape: Basis, nodes: Array) -> tuple[Array, Array]:
    """Return the reference point that maps nearest to the origin, and the distance left.

    Args:
        shape: The basis of the geometry.
        nodes: The nodes less the point sought, with the axes (cell, node, coordinate).
    """
    centre = np.mean(shape.nodes, axis=0, keepdims=True)
    x, jacobian = _linearise(shape, nodes, centre)
    step = _least_squares(jacobian, -x)
    reference = centre + step
    if len(shape.nodes) == centre.shape[1] + 1:
        return reference, np.linalg.norm(x + np.einsum("cgt,ct->cg", jacobian, step), axis=1)
    active = np.arange(len(nodes))
    for _ in range(_NEWTON_STEPS):
        start = reference[active].clip(-OVERHANG, 1 + OVERHANG)
        x, jacobian = _linearise(shape, nodes[active], start)
        reference[active] = start + _least_squares(jacobian, -x)
        moved = reference[active].clip(-OVERHANG, 1 + OVERHANG) - start
        active = active[np.abs(moved).max(axis=1) > 1e-9]
        if not len(active):
            break
    return reference, np.linalg.norm(_linearise(shape, nodes, reference)[0], axis=1)


def closest(shape: Basis, nodes: Array, overhang: float = OVERHANG) -> tuple[Array, Array]:
    """Return where to evaluate a cell for an origin that may lie outside it, and its distance."""
    free = pull_back(shape, nodes)[0]
    reference = np.tile(np.mean(shape.nodes, axis=0), (len(nodes), 1))
    for _ in range(1 if len(shape.nodes) == free.shape[1] + 1 else 4):
        reference = _constrained_step(shape, nodes, reference)
    distance = np.linalg.norm(_linearise(shape, nodes, reference)[0], axis=1)
    beyond = np.linalg.norm(free - reference, axis=1, keepdims=True)
    return reference + (free - reference) * overhang / np.maximum(beyond, overhang), distance


def _constrained_step(shape: Basis, nodes: Array, reference: Array) -> Array:
    """Minimise the linearised distance over the cell, by trying each face, edge and vertex."""
    x, jacobian = _linearise(shape, nodes, reference)
    best, least = reference.copy(), np.full(len(nodes), np.inf)
    for origin, tangents in _entities(shape.cell):
        miss = x + np.einsum("cgt,ct->cg", jacobian, origin - reference)
        step = _least_squares(jacobian @ tangents, -miss) @ tangents.T
        distance = np.linalg.norm(miss + np.einsum("cgt,ct->cg", jacobian, step), axis=1)
        better = (distance < least) & (depth(shape, origin + step) > -1e-12)
        best[better], least[better] = origin + step[better], distance[better]
    return best


def _linearise(shape: Basis, nodes: Array, reference: Array) -> tuple[Array, Array]:
    table = shape.tabulate(reference, 1).transpose(1, 0, 2) @ nodes
    return table[:, 0], table[:, 1:].transpose(0, 2, 1)


def _least_squares(matrices: Array, targets: Array) -> Array:
    """Solve small systems by Gram-Schmidt. A column that adds nothing gets the coefficient 0."""
    count = matrices.shape[2]
    columns = list(np.ascontiguousarray(matrices.transpose(2, 1, 0)))
    columns.append(np.ascontiguousarray(targets.T))
    shares = np.zeros((count, count + 1, len(targets)))
    for i in range(count):
        square = np.maximum((columns[i] ** 2).sum(axis=0), np.finfo(float).tiny)
        for j in range(i + 1, count + 1):
            shares[i, j] = (columns[i] * columns[j]).sum(axis=0) / square
            columns[j] = columns[j] - shares[i, j] * columns[i]
    solution = shares[:, count]
    for i in reversed(range(count)):
        solution[i] -= (shares[i, i + 1 : count] * solution[i + 1 :]).sum(axis=0)
    return solution.T


@cache
def _half_spaces(cell: str) -> tuple[Array, Array]:
    kind = basix.CellType[cell]
    if cell == "interval":
        return np.array([[-1.0], [1.0]]), np.array([0.0, 1.0])
    normals = basix.cell.facet_outward_normals(kind)
    return normals, (normals @ basix.geometry(kind).T).max(axis=1)


@cache
def _entities(cell: str) -> list[tuple[Array, Array]]:
    """Return a point and the tangents of every vertex, edge and face, and of the cell."""
    kind = basix.CellType[cell]
    corners = basix.geometry(kind)
    return [
        (corners[v[0]], np.linalg.svd((corners[v] - corners[v[0]]).T)[0][:, :dimension])
        for dimension, entities in enumerate(basix.topology(kind))
        for v in entities
    ]
