"""The linear map from values on another mesh to a scalar space."""

from collections.abc import Iterator

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
from dolfinx import la

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx._core.collective import collective_errors, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.interpolation.locate import Locator
from hdsa_dolfinx.interpolation.patches import Source, bounds, patches_near
from hdsa_dolfinx.interpolation.sides import probes_of
from hdsa_dolfinx.linalg.blocks import Array, everywhere
from hdsa_dolfinx.linalg.halo import Halo
from hdsa_dolfinx.spaces.cells import CellMaps, runs, sparse_sum
from hdsa_dolfinx.spaces.field import FieldSpace

METHODS = ("interpolate", "project")
# A chord that spans 60° of a circle misses it by 13% of its length. A line has no such excuse.
_CURVED_TOLERANCE, _STRAIGHT_TOLERANCE = 0.15, 0.01
# However coarse the source is, a gap past this share of its whole size is not a chord's.
_LARGEST_GAP = 0.02
# Millimetres against centimetres, less a little for a curved boundary.
_OTHER_UNITS = 9.9
_MAX_QUADRATURE_POINTS = 1000

type Rule = tuple[Array, Array]


class Remap:
    """Interpolation or L2 projection from a source to a space. Collective.

    Args:
        source: This rank's part of the other mesh.
        target: The space.
        method: One of ``METHODS``.
        tolerance: How far outside the source a point may lie, as a share of a source cell's size.
        label: The source's name in error messages.

    Raises:
        ValueError: If the source does not cover the target.
    """

    @event("Remap")
    def __init__(
        self, source: Source, target: FieldSpace, method: str, tolerance: float | None, label: str
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {method!r}")
        comm, self._target, self._project = target.comm, target, method == "project"
        box = _global_box(comm, [patch.used_points() for patch in source.patches])
        own = _global_box(comm, [target.V.mesh.geometry.x])
        extents = (
            f"The source's bounding box is {_describe(box)} and the target's is {_describe(own)}. "
            "Check their units and origins."
        )
        reach = np.inf
        if tolerance is None:
            reach = _LARGEST_GAP * float(np.linalg.norm(box[1] - box[0]))
            straight = np.count_nonzero(box[1] - box[0]) == 1
            tolerance = _STRAIGHT_TOLERANCE if straight else _CURVED_TOLERANCE
        tolerance = positive_number("tolerance", tolerance, or_zero=True)
        width = comm.allreduce(source.size)
        continuous = everywhere(comm, source.continuous)
        rule = _quadrature(source, target) if self._project else None
        points = _points(target, rule)
        probes = probes_of(target, points) if rule is None else None
        patches = patches_near(comm, source.patches, points, tolerance + 1e-6)
        with collective_errors(comm):
            locator = Locator(patches, continuous, tolerance, reach)
            if rule is None:
                matrix, missed = locator.matrix(points, width, probes)
            else:
                matrix, missed = _loads(target, rule, points, locator, width)
        missed, total = comm.allreduce(missed), comm.allreduce(len(points))
        if missed:
            raise ValueError(
                f"{label} does not cover the target mesh: {100 * missed / total:.3g}% of the "
                f"target's points ({missed:,} of {total:,}) are uncovered. {extents}"
            )
        ratio = np.ptp(box, axis=0)[: target.V.mesh.geometry.dim].max() / np.ptp(own, axis=0).max()
        if ratio > _OTHER_UNITS:
            warn(f"{label} is {ratio:.4g} times as large as the target mesh. {extents}")
        matrix.eliminate_zeros()
        wanted, columns = np.unique(matrix.indices, return_inverse=True)
        shape = (matrix.shape[0], len(wanted))
        self._matrix = scipy.sparse.csr_array((matrix.data, columns, matrix.indptr), shape)
        self._halo = Halo(comm, source.size, wanted)

    def __call__(self, values: Array) -> Array:
        """Map a block of the source's rows to a block of the target. Collective."""
        result = self._matrix @ self._halo.fetch(values)
        if not self._project:
            return result
        loads = la.vector(self._target.V.dofmap.index_map, values.shape[1])
        loads.array[:] = result.ravel()
        loads.scatter_reverse(la.InsertMode.add)
        return self._target.mass_solve(loads.array.reshape(result.shape)[: self._target.size])


def _points(target: FieldSpace, rule: Rule | None) -> Array:
    if rule is None:
        return target.V.tabulate_dof_coordinates()[: target.size]
    return CellMaps(target.V.mesh).push_forward(slice(None), rule[0]).reshape(-1, 3)


def _quadrature(source: Source, target: FieldSpace) -> Rule:
    """Return a rule that is exact on matching cells, and has a few points in each source cell."""
    mesh, comm = target.V.mesh, target.comm
    cells = comm.allreduce(sum(len(patch.nodes) for patch in source.patches))
    ratio = cells / mesh.topology.index_map(target.dimension).size_global
    theirs = comm.allreduce(max((p.basis.degree for p in source.patches), default=0), op=MPI.MAX)
    ours = target.V.element.basix_element.degree
    degree = ours + max(ours, theirs) + target.dimension * (mesh.geometry.cmaps[0].degree - 1) + 1
    while True:
        rule = basix.make_quadrature(mesh.basix_cell(), degree)
        if len(rule[1]) >= min(4 * ratio, _MAX_QUADRATURE_POINTS):
            return rule
        degree += 1 + degree // 4


def _loads(
    target: FieldSpace, rule: Rule, points: Array, locator: Locator, width: int
) -> tuple[scipy.sparse.csr_array, int]:
    """Return the matrix from source values to ∫ f v over this rank's cells, with ghost rows."""
    height = target.size + target.V.dofmap.index_map.num_ghosts
    missed = []

    def terms() -> Iterator[scipy.sparse.csr_array]:
        for run, tests in _test_functions(target, rule, height):
            values, count = locator.matrix(points[run], width)
            missed.append(count)
            yield tests @ values

    return sparse_sum(terms(), (height, width)), sum(missed)


def _test_functions(
    target: FieldSpace, rule: Rule, height: int
) -> Iterator[tuple[slice, scipy.sparse.csr_array]]:
    """Yield runs of quadrature points, and the weighted basis functions there."""
    maps, (reference, weights) = CellMaps(target.V.mesh), rule
    basis = target.V.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    for run in runs(len(maps), 2**21 // basis.size):
        values = (maps.stretch(run, reference) * weights)[:, :, None] * basis
        dofs = np.repeat(target.V.dofmap.list[run], len(weights), axis=0)
        places = (dofs.ravel(), np.arange(len(dofs)).repeat(basis.shape[1]))
        yield (
            slice(run.start * len(weights), run.stop * len(weights)),
            scipy.sparse.csr_array((values.ravel(), places), (height, len(dofs))),
        )


def _global_box(comm: MPI.Intracomm, clouds: list[Array]) -> Array:
    local = [bounds(cloud) for cloud in clouds if len(cloud)]
    return bounds(np.vstack([box for boxes in comm.allgather(local) for box in boxes]))


def _describe(box: Array) -> str:
    return " × ".join(f"[{low:.7g}, {high:.7g}]" for low, high in box.T)
