"""Tell noise on whole fields from their real detail, and measure it.

On patches of nearby dofs, a polynomial takes up all that is smooth. Real detail in the rest comes
from the mesh or the medium, so it has much the same pattern in every run. Noise does not.
"""

from itertools import product

import numpy as np
import scipy.linalg

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.field import FieldSpace

# By the dimension: the dofs in a patch, the degree that is smooth, and the degree that is removed.
_PATCHES = {1: (12, 4, 6), 2: (44, 5, 6), 3: (100, 4, 5)}
_SEEDS, _MOST_RUNS, _MOST_SNAPSHOTS, _FEWEST_CONTRASTS = 32, 6, 6, 4
# Below these shares of the discrepancy and of the state, it is rounding or a solver's error.
_OF_DISCREPANCY, _OF_STATE = 2e-4, 1e-7
# White noise has a like variance in each patch, in each run and at each degree, within this factor.
_ALIKE = 6.0
# A control that is rough makes both models' states so. Noise must have this many times that.
_BEYOND_THE_MODEL = 10.0


def estimated_noise(space: Space, discrepancies: Array, low_fidelity: Array) -> Array:
    """Return each component's standard deviation, or zero if it looks exact. Collective.

    It takes two runs, and a Lagrange field with at least two patches' worth of dofs.
    """
    std, runs = np.zeros(len(space.components)), min(discrepancies.shape[1], _MOST_RUNS)
    for index, part in enumerate(space.components if runs > 1 else ()):
        field, steps = part.space.spatial, part.space.steps
        if not isinstance(field, FieldSpace):
            continue
        if field.global_size < 2 * _PATCHES[field.dimension][0]:
            continue
        kept = np.unique(np.linspace(steps - 1, steps // 4, _MOST_SNAPSHOTS).astype(int))
        blocks = [
            block[part.rows, -runs:].reshape(field.size, steps, runs)[:, kept]
            for block in (discrepancies, low_fidelity)
        ]
        patches = _patches(field, np.stack(blocks, axis=1))
        std[index] = on_root(space.comm, lambda: _noise(patches, field.dimension))  # noqa: B023
    return std


def _patches(field: FieldSpace, values: Array) -> list[tuple[Array, Array]]:
    """Return on rank 0 the offsets and values of the dofs near a few, on any number of ranks."""
    comm, keys, size = field.comm, field.keys, _PATCHES[field.dimension][0]
    x = field.V.tabulate_dof_coordinates()[: field.size]
    first = np.argsort(keys)[:_SEEDS]
    names, places = map(np.concatenate, zip(*comm.allgather((keys[first], x[first])), strict=True))
    own = []
    for seed in places[np.argsort(names)[:_SEEDS]]:
        # In single precision, rounding does not decide between dofs that are equally far.
        distances = np.sum((x - seed) ** 2, axis=1).astype(np.float32)
        near = distances <= (np.partition(distances, size)[size] if len(x) > size else np.inf)
        own.append((keys[near], distances[near], x[near] - seed, values[near]))
    patches = []
    for parts in zip(*(comm.gather(own) or ()), strict=True):
        names, distances, offsets, found = map(np.concatenate, zip(*parts, strict=True))
        nearest = np.lexsort((names, distances))[:size]
        patches.append((offsets[nearest], found[nearest]))
    return patches


def _noise(patches: list[tuple[Array, Array]], dimension: int) -> float:
    """The values have the axes (dof, discrepancy or state, snapshot, run)."""
    rough, middle, likeness, chance = [], [], [], []
    for offsets, values in patches:
        smooth, removed = (_polynomials(offsets, degree) for degree in _PATCHES[dimension][1:])
        contrasts, between = scipy.linalg.null_space(removed.T), len(removed.T) - len(smooth.T)
        if contrasts.shape[1] < _FEWEST_CONTRASTS or not between:
            continue
        left = np.tensordot(contrasts, values, (0, 0))
        products = np.einsum("cksl,cksm->kslm", left, left)
        squares = np.einsum("ksll->ksl", products)
        rough.append(squares / len(left))
        both = squares[..., None] * squares[..., None, :]
        likeness.append(np.divide(products**2, both, out=np.ones(both.shape), where=both > 0))
        band = removed - smooth @ (smooth.T @ removed)
        middle.append(np.sum(np.tensordot(band, values[:, 0], (0, 0)) ** 2, axis=0) / between)
        chance.append(1 / len(left))
    if not rough:
        return 0.0
    variances, of_model = np.moveaxis(np.array(rough), 1, 0)
    of_runs, each = variances.mean(axis=1), variances.mean(axis=(1, 2))
    # Patches with a front or a boundary layer are left out, as long as they are the fewer.
    white = (
        (np.mean(middle, axis=(1, 2)) < _ALIKE * each)
        & (each < _ALIKE * of_runs.min(axis=1))
        & (each < _ALIKE * np.median(each))
    )
    if white.mean() < 0.5:
        return 0.0
    pairs = np.triu_indices(variances.shape[2], 1)
    shared, model_shared = (np.median(k[pairs]) for k in np.array(likeness)[white].mean((0, 2)))
    sizes = np.mean([values**2 for _, values in patches], axis=(0, 1, 3, 4))
    variance = float(each[white].mean())
    is_noise = (
        variance > max(_OF_DISCREPANCY**2 * sizes[0], _OF_STATE**2 * sizes[1])
        # Detail that follows the state's gradient has as many patterns as there are dimensions.
        and shared < (np.mean(chance) + 1 / dimension) / 2
        and variance > _BEYOND_THE_MODEL * (1 - model_shared) * of_model[white].mean()
    )
    return float(np.sqrt(variance)) if is_noise else 0.0


def _polynomials(offsets: Array, degree: int) -> Array:
    """Return an orthonormal basis of the polynomials on some points."""
    widths = np.abs(offsets).max(axis=0)
    x = offsets / np.where(widths > 1e-9 * widths.max(), widths, np.inf)
    powers = [each for each in product(range(degree + 1), repeat=3) if sum(each) <= degree]
    return scipy.linalg.orth(np.prod(x[:, None] ** np.array(powers), axis=2), 1e-9)
