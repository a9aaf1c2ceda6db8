"""The linear map from values on another mesh to a scalar space."""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
from dolfinx import la

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx._core.collective import collective_errors, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.interpolation.extension import HarmonicExtension
from hdsa_dolfinx.interpolation.locate import Locator
from hdsa_dolfinx.interpolation.patches import Source, bounds, patches_near
from hdsa_dolfinx.interpolation.sides import centres_of, probes_of
from hdsa_dolfinx.interpolation.thickness import Reduce, Thickness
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
# A source that misses more of the target than this is misplaced, whatever holes it has.
_MOST_UNCOVERED = 0.6
_MAX_QUADRATURE_POINTS = 1000
# So many of the target's points show whether a field that is cut varies through the thickness.
_WITNESSES = 500

type Rule = tuple[Array, Array]
# Gives the matrix from the source's values to a run of the points, and how many it has missed.
type Sampler = Callable[[slice], tuple[scipy.sparse.csr_array, int]]


class Remap:
    """Interpolation or L2 projection from a source to a space. Collective.

    Args:
        source: This rank's part of the other mesh.
        target: The space.
        method: One of ``METHODS``.
        tolerance: How far outside the source a point may lie, as a share of a source cell's size.
        label: The source's name in error messages.
        reduce: What ``checked_reduce`` returned.
        extend: Whether dofs that the source does not cover get the harmonic extension.

    Attributes:
        is_cut: Whether the target takes one plane of a thicker source, and nobody chose which.

    Raises:
        ValueError: If the source does not cover the target.
    """

    @event("Remap")
    def __init__(
        self,
        source: Source,
        target: FieldSpace,
        method: str,
        tolerance: float | None,
        label: str,
        reduce: Reduce = None,
        extend: bool = False,
    ) -> None:
        if extend and method == "project":
            raise ValueError('extend works with method="interpolate" alone')
        if method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {method!r}")
        comm, self._target, self._project = target.comm, target, method == "project"
        box = global_box(comm, [patch.used_points() for patch in source.patches])
        own = global_box(comm, [target.V.mesh.geometry.x])
        extents = (
            f"The source's bounding box is {describe_box(box)} and the target's is "
            f"{describe_box(own)}. Check their units and origins."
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
        surplus = dimension_of(comm, source) - target.dimension
        thickness = Thickness(box, own, surplus, reduce, label)
        beyond = min(thickness.across, default=0) >= target.V.mesh.geometry.dim
        self.is_cut, averaged = reduce is None and beyond, reduce == "mean" and surplus > 0
        points = _points(target, rule)
        probes = probes_of(target, points) if rule is None else None
        points, probes = (
            thickness.placed(points),
            None if probes is None else thickness.placed(probes),
        )
        centres = _centres(target, rule) if averaged else points
        reached = thickness.spread(points) if averaged or self.is_cut else points
        margin = (1 + 2 * averaged) * tolerance + 1e-6
        patches = patches_near(comm, source.patches, reached, margin)
        total = comm.allreduce(len(points))
        with collective_errors(comm):
            locator = Locator(patches, continuous, tolerance, reach)
            means = thickness.means(patches, locator, tolerance) if averaged else None

            def sample(run: slice) -> tuple[scipy.sparse.csr_array, int]:
                if means is not None:
                    return means.matrix(points[run], width, centres[run], probes is not None)
                return locator.matrix(points[run], width, probes)

            matrix, missed = _loads(target, rule, sample, width) if rule else sample(slice(None))
            if self.is_cut:
                changes = _changes(thickness, locator, points[:: 1 + total // _WITNESSES], width)
        missed, self._extension = comm.allreduce(missed), None
        if extend and 0 < missed <= _MOST_UNCOVERED * total:
            self._extension = HarmonicExtension(target, np.diff(matrix.indptr) == 0)
        elif missed:
            if self.is_cut:
                extents += (
                    ' To read a thicker mesh, pass reduce="mean" or the coordinate of a plane.'
                )
            elif np.isfinite(reach):
                extents += " If it only stops a cell short of the boundary, pass tolerance=1."
            if not extend and missed <= _MOST_UNCOVERED * total:
                extents += " If it has holes that the target lacks, pass extend=True."
            raise ValueError(
                f"{label} does not cover the target mesh: {100 * missed / total:.3g}% of the "
                f"target's points ({missed:,} of {total:,}) are uncovered. {extents}"
            )
        ratio = np.ptp(box, axis=0)[: target.V.mesh.geometry.dim].max() / np.ptp(own, axis=0).max()
        if ratio > _OTHER_UNITS:
            warn(f"{label} is {ratio:.4g} times as large as the target mesh. {extents}")
        self._apply = sparse_product(comm, matrix, source.size)
        self._changes = sparse_product(comm, changes, source.size) if self.is_cut else None

    def change_across(self, values: Array) -> float:
        """Return how far a field that is cut differs elsewhere in the thickness. Collective."""
        if self._changes is None:
            return 0.0
        changes = np.abs(self._changes(values))
        return self._target.comm.allreduce(np.nanmax(changes, initial=0.0), op=MPI.MAX)

    def __call__(self, values: Array) -> Array:
        """Map a block of the source's rows to a block of the target. Collective."""
        result = self._apply(values)
        if not self._project:
            return result if self._extension is None else self._extension(result)
        loads = la.vector(self._target.V.dofmap.index_map, values.shape[1])
        loads.array[:] = result.ravel()
        loads.scatter_reverse(la.InsertMode.add)
        return self._target.mass_solve(loads.array.reshape(result.shape)[: self._target.size])


def dimension_of(comm: MPI.Intracomm, source: Source) -> int:
    """Return the dimension of a source's cells. Collective."""
    return comm.allreduce(max((p.shape.dimension for p in source.patches), default=0), op=MPI.MAX)


def sparse_product(
    comm: MPI.Intracomm, matrix: scipy.sparse.csr_array, owned: int
) -> Callable[[Array], Array]:
    """Return the product with a matrix whose columns are the source's rows on all ranks."""
    matrix.eliminate_zeros()
    wanted, columns = np.unique(matrix.indices, return_inverse=True)
    shape, halo = (matrix.shape[0], len(wanted)), Halo(comm, owned, wanted)
    compact = scipy.sparse.csr_array((matrix.data, columns, matrix.indptr), shape)
    return lambda values: compact @ halo.fetch(values)


def _changes(
    thickness: Thickness, locator: Locator, points: Array, width: int
) -> scipy.sparse.csr_array:
    """Return the matrix to the values above and below some points, less those at the points."""
    others = locator.matrix(thickness.spread(points, (0.01, 0.45, 0.99)), width)[0]
    own = locator.matrix(points, width)[0][np.arange(others.shape[0]) % max(len(points), 1)]
    return (others - own)[np.flatnonzero(np.diff(others.indptr))]


def _centres(target: FieldSpace, rule: Rule | None) -> Array:
    """Return the centre of the cells that each of ``_points`` belongs to. Collective."""
    if rule is None:
        return centres_of(target)
    return _points(target, (np.tile(rule[0].mean(axis=0), (len(rule[0]), 1)), rule[1]))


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
    target: FieldSpace, rule: Rule, sample: Sampler, width: int
) -> tuple[scipy.sparse.csr_array, int]:
    """Return the matrix from source values to ∫ f v over this rank's cells, with ghost rows."""
    height = target.size + target.V.dofmap.index_map.num_ghosts
    missed = []

    def terms() -> Iterator[scipy.sparse.csr_array]:
        for run, tests in _test_functions(target, rule, height):
            values, count = sample(run)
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


def global_box(comm: MPI.Intracomm, clouds: list[Array]) -> Array:
    """Return the corners of the box around every rank's points. Collective."""
    local = [bounds(cloud) for cloud in clouds if len(cloud)]
    return bounds(np.vstack([box for boxes in comm.allgather(local) for box in boxes]))


def describe_box(box: Array) -> str:
    """Write a box for a message."""
    return " × ".join(f"[{low:.7g}, {high:.7g}]" for low, high in box.T)
