"""A measure of changes of the state that is free of its units."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from hdsa_dolfinx.covariance.block import BlockCovariance
from hdsa_dolfinx.covariance.factory import Smoothness, unit_covariance
from hdsa_dolfinx.linalg.blocks import Array, column_dots, global_max, inner
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.field import FiniteElementSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.lists import pieces_of
from hdsa_dolfinx.spaces.moments import MomentSpace

# A field that varies by less than this share of its size is constant, up to a solver's error.
_CONSTANT = 1e-7
# The filter's β, relative to the state's own squared length.
_FILTER = 0.25


@dataclass(frozen=True)
class FieldScale:
    """The size of one scalar or vector field of a state, as means over space and time.

    Attributes:
        components: Its components in the state.
        volume: The measure of the domain, times the time span.
        mean: The mean of its first component.
        spread: The root mean square of u - ū. If u is constant, that of u.
        gradient: The root mean square of ∇u, or zero if u is constant or not a field.
    """

    components: range
    volume: float
    mean: float
    spread: float
    gradient: float


class StateMetric:
    """N = ½ (M / ‖u - ū‖² + K / uᵀKu), averaged over the fields of a state u. Collective.

    The components of a vector share their scale, so N does not depend on the axes.

    Args:
        space: The state's space.
        states: The first column is u. Later ones stand in for a field that is zero in it.

    Attributes:
        scales: The size of each field.
    """

    def __init__(self, space: Space, states: Array) -> None:
        self._space = space
        self.scales = [_first_scale(space, field, states) for field in _fields(space)]

    def __matmul__(self, primal: Array) -> Array:
        """Apply N. Collective."""
        dual = new_panel(*primal.shape)
        dual.fill(0.0)
        for index, weight, squared_length in self._weights():
            part = self._space.components[index]
            product = part.space.mass(primal[part.rows])
            if squared_length:
                stiff = _stiffness_product(part.space, primal[part.rows])
                stiff *= squared_length
                product += stiff
            product *= weight
            dual[part.rows] = product
        return dual

    def mass(self, primal: Array) -> Array:
        """Apply M / ‖u - ū‖², averaged likewise, which ignores the gradient. Collective."""
        dual = np.zeros(primal.shape)
        for index, weight, squared_length in self._weights():
            part = self._space.components[index]
            dual[part.rows] = (
                (2 if squared_length else 1) * weight * part.space.mass(primal[part.rows])
            )
        return dual

    def gram(self, block: Array) -> Array:
        """Return ``blockᵀ N block``. Collective."""
        return inner(self._space.comm, block, self @ block)

    def filter(self, options: SolverOptions) -> BlockCovariance:
        """Return a Matérn covariance C for which N C N is close to N on smooth states. Collective.

        On rough states N C N levels off, while N grows without bound as the mesh is refined, and
        so would the pointwise variance of the optimum. And unlike N, it has a factor at hand.
        """
        count = len(self._space.components)
        betas, alphas = np.zeros(count), np.zeros(count)
        for index, weight, squared_length in self._weights():
            betas[index] = _FILTER * squared_length
            # N C N equals N on a state whose length is that of u.
            alphas[index] = ((1 + _FILTER) ** 2 / 2 if squared_length else 1.0) / weight
        parts = [
            unit_covariance(part.space, Smoothness(beta), np.zeros(part.space.size, bool), options)
            for part, beta in zip(self._space.components, betas.tolist(), strict=True)
        ]
        return BlockCovariance(self._space, parts, alphas.tolist())

    def _weights(self) -> Iterator[tuple[int, float, float]]:
        """Yield each component that has a scale, with the a and b of its a (M + b K)."""
        scales = [scale for scale in self.scales if scale.spread]
        for scale in scales:
            weight = 1 / (len(scales) * scale.volume * scale.spread**2)
            for index in scale.components:
                if scale.gradient:
                    yield index, weight / 2, (scale.spread / scale.gradient) ** 2
                else:
                    yield index, weight, 0.0


def extent(mesh: Mesh) -> tuple[Array, Array]:
    """Return the two corners of the box around a mesh. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    low, high = (global_max(mesh.comm, (s * x).max(axis=0, initial=-np.inf)) for s in (-1, 1))
    return -low, high


def field_spaces(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the sub-space of each scalar, vector or tensor field, depth first."""
    if not V.ufl_element().is_mixed:
        yield V
        return
    for index in range(V.num_sub_spaces):
        yield from field_spaces(V.sub(index))


def _fields(space: Space) -> Iterator[range]:
    counts: list[int] = []
    for piece, _ in pieces_of(space.spatial):
        if len(piece.components) > 1 and isinstance(piece, FunctionLayout):
            counts += [max(part.num_sub_spaces, 1) for part in field_spaces(piece.V)]
        else:
            counts += [1] * len(piece.components)
    for start, count in zip(np.cumsum([0, *counts]).tolist(), counts, strict=False):
        yield range(start, start + count)


def _first_scale(space: Space, field: range, states: Array) -> FieldScale:
    for column in range(states.shape[1]):
        scale = _scale(space, field, states[:, [column]])
        if scale.spread:
            break
    return scale


def _scale(space: Space, field: range, state: Array) -> FieldScale:
    comm, means, squares = space.comm, [], np.zeros(3)
    for part in (space.components[index] for index in field):
        u = state[part.rows]
        mean, volume = _mean_and_volume(part.space, u)
        means.append(mean)
        varying = u - means[-1]
        squares[:2] += part.space.norms(np.hstack([u, varying])) ** 2
        squares[2] += abs(column_dots(comm, varying, _stiffness_product(part.space, varying))[0])
    size, spread, gradient = np.sqrt(squares / volume).tolist()
    spatial = part.space.spatial
    if not isinstance(spatial, FiniteElementSpace) or spread <= _CONSTANT * size:
        return FieldScale(field, volume, means[0], size, 0.0)
    # A state may vary in time and hardly at all in space.
    least_gradient = spread / float(np.linalg.norm(np.subtract(*extent(spatial.V.mesh))))
    return FieldScale(field, volume, means[0], spread, max(gradient, least_gradient))


def _mean_and_volume(space: Space, column: Array) -> tuple[float, float]:
    if isinstance(space.spatial, MomentSpace):
        # Equal dofs are no constant field there, so nothing is subtracted.
        scalar, span = space.spatial.scalar, 1.0 if space.times is None else np.ptp(space.times)
        return 0.0, float(span * scalar.norms(np.ones((scalar.size, 1)))[0] ** 2)
    ones = np.ones(column.shape)
    total, volume = inner(space.comm, space.mass(ones), np.hstack([column, ones]))[0]
    return float(total / volume), float(volume)


def _stiffness_product(space: Space, block: Array) -> Array:
    """Apply K, with M_t or the members' weights if any. A finite vector has none."""
    if not isinstance(space.spatial, FiniteElementSpace):
        return np.zeros(block.shape)
    return space.integrated(space.spatial.stiffness().__matmul__, block)
