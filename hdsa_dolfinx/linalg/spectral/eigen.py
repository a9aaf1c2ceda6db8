"""The dominant eigenpairs of a self-adjoint operator, through SLEPc."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.linalg
from petsc4py import PETSc
from slepc4py import SLEPc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, Operator, inner, unit_columns
from hdsa_dolfinx.linalg.failures import python_cause
from hdsa_dolfinx.linalg.noise import Keys, make_stream_ids, standard_normal
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.panels import recycling
from hdsa_dolfinx.linalg.shell import shell_matrix
from hdsa_dolfinx.linalg.spectral.basis import entries, new_vectors
from hdsa_dolfinx.linalg.spectral.lanczos import WIDTH, BlockLanczos, largest_basis

# Eigenvalues that differ by less than this share count as one repeated value.
_REPEATED = 1e-6
_FIRST_PASS, _CHECKING_PASS, _LARGEST_PASS = 24, 3, 128
_MAX_SURPLUS = 32
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Eigenpairs:
    """Eigenvalues by descending magnitude, their vectors, and whether a cap cut them short."""

    values: Array
    vectors: Array
    capped: bool


@dataclass(frozen=True)
class Eigenproblem:
    """An operator that is self-adjoint in the inner product of ``metric``.

    Attributes:
        comm: The communicator.
        keys: The rows' noise keys.
        operator: The operator.
        metric: A positive definite matrix, by default the identity.
        options: Options for SLEPc's EPS.
        blocked: Whether the operator is far cheaper per column on a panel. Block Lanczos then
            starts the search, and Krylov-Schur finishes it if need be.
    """

    comm: MPI.Intracomm
    keys: Keys
    operator: Operator
    metric: PETSc.Mat | None
    options: SolverOptions
    blocked: bool = False

    @event("Eigenpairs")
    @recycling()
    def dominant(self, cap: int, threshold: float = 0.0) -> Eigenpairs:
        """Return every pair whose magnitude reaches ``threshold``, up to ``cap``. Collective.

        The vectors are orthonormal in the metric, and the same on any number of ranks.
        """
        values, vectors = self._search(cap, threshold)
        count = int(np.sum(np.abs(values) >= threshold * (1 - 1e-10)))
        kept = min(count, cap)
        vectors = self._canonical(values, vectors, kept)
        return Eigenpairs(values[:kept], vectors[:, :kept], count > cap)

    def _search(self, cap: int, threshold: float) -> tuple[Array, Array]:
        """Deflate and start again until a pass finds nothing that is wanted.

        One Krylov space holds only one copy of a repeated eigenvalue.
        """
        size = self.comm.allreduce(len(self.keys))
        values, vectors = np.empty(0), np.empty((len(self.keys), 0))
        wanted = min(cap + 1, _FIRST_PASS if threshold > 0 else _LARGEST_PASS)
        if self.blocked and (found := self._block_search(cap, threshold, size)):
            values, vectors = found
            # A block Krylov space holds as many copies of a value as it is wide.
            if max(map(len, _repeats(np.abs(values)))) < WIDTH:
                return values, vectors
            wanted = _CHECKING_PASS
        while 2 * (len(values) + wanted) + _FIRST_PASS < size:
            new_values, new_vectors = self._krylov_schur(wanted, vectors)
            values, vectors = _by_magnitude(
                np.append(values, new_values), np.hstack([vectors, new_vectors])
            )
            cutoff = max(threshold, abs(values[cap - 1]) if len(values) >= cap else 0.0)
            largest = np.abs(new_values).max()
            endless_tie = len(values) > cap + _MAX_SURPLUS and largest <= cutoff * (1 + _REPEATED)
            if largest < cutoff * (1 - _REPEATED) or endless_tie:
                return values, vectors
            wanted = _CHECKING_PASS
            if abs(values[-1]) >= cutoff:
                wanted = max(min(len(values), _LARGEST_PASS, cap + 1 - len(values)), wanted)
        return self._all_pairs(size)

    def _block_search(self, cap: int, threshold: float, size: int) -> tuple[Array, Array] | None:
        """Return the wanted pairs and the next one, unless they would fill much of the space."""

        def wanted(values: Array) -> int:
            cutoff = max(threshold, values[cap - 1] if len(values) >= cap else 0.0)
            count = int(np.sum(values >= cutoff * (1 - _REPEATED)))
            return min(count, cap + _MAX_SURPLUS) + 1

        if self.options.requested("eps_", "st_") or 4 * largest_basis(0) > size:
            return None
        start = standard_normal(self.keys, make_stream_ids(0, "block Krylov", WIDTH))
        lanczos = BlockLanczos(self.comm, len(self.keys), self.operator, self.metric)
        try:
            return lanczos.converge(start, wanted, _TOLERANCE)
        finally:
            lanczos.destroy()

    def _krylov_schur(self, wanted: int, known: Array) -> tuple[Array, Array]:
        mat, metric = shell_matrix(self.comm, len(self.keys), self.operator), self.metric
        start = standard_normal(self.keys, make_stream_ids(0, "Krylov", 1, known.shape[1]))
        vecs = [mat.createVecRight() for _ in range(known.shape[1] + 1)]
        for vec, column in zip(vecs, [*start.T, *known.T], strict=True):
            vec.array_w[:] = column
        eps = SLEPc.EPS().create(self.comm)
        try:
            eps.setOptionsPrefix(self.options.prefix)
            eps.setOperators(mat, metric)
            eps.setProblemType(eps.ProblemType.GHEP if metric else eps.ProblemType.HEP)
            # The operator holds the metric's inverse already, so SLEPc must not apply it again.
            eps.getST().getKSP().setType(PETSc.KSP.Type.PREONLY)
            eps.getST().getKSP().getPC().setType(PETSc.PC.Type.NONE)
            eps.setPurify(False)
            eps.setDimensions(wanted)
            eps.setTolerances(_TOLERANCE, 300)
            eps.setInitialSpace(vecs[0])
            if vecs[1:]:
                eps.setDeflationSpace(vecs[1:])
            with self.options.applied({}):
                eps.setFromOptions()
            eps.solve()
            return _converged_pairs(eps, wanted, vecs[0])
        except (PETSc.Error, SystemError) as error:
            raise python_cause(error) from None
        finally:
            for item in (eps, mat, *vecs):
                item.destroy()

    def _all_pairs(self, size: int) -> tuple[Array, Array]:
        """Solve densely, when the wanted vectors would fill half of the matrix anyway."""
        identity = unit_columns(self.comm, len(self.keys), slice(0, size))
        weighted = self._weighted(identity) if self.metric else identity
        matrix = inner(self.comm, weighted, self.operator(identity))
        metric = inner(self.comm, identity, weighted)
        values, vectors = self.comm.bcast(scipy.linalg.eigh((matrix + matrix.T) / 2, metric))
        return _by_magnitude(values, identity @ vectors)

    def _weighted(self, block: Array) -> Array:
        vectors, products = (new_vectors(self.comm, *block.shape) for _ in range(2))
        with entries(vectors) as columns:
            columns[:] = block
        with entries(vectors.matMult(self.metric, products)) as columns:
            return np.array(columns, order="C")

    def _canonical(self, values: Array, vectors: Array, count: int) -> Array:
        """Fix the signs, and the basis of each repeated value, by aligning them with noise."""
        groups = [group for group in _repeats(values) if len(group) and group[0] < count]
        stream_ids = make_stream_ids(0, "eigenbasis", max(map(len, groups), default=0))
        noise = standard_normal(self.keys, stream_ids)
        products = inner(self.comm, vectors, noise)
        for group in groups:
            run = slice(group[0], group[-1] + 1)
            rotation, triangle = np.linalg.qr(products[run, : len(group)])
            vectors[:, run] = vectors[:, run] @ (rotation * np.sign(np.diag(triangle)))
        return vectors


def _repeats(values: Array) -> list[npt.NDArray[np.intp]]:
    """Split the indices of sorted values into runs that count as one value."""
    gaps = np.abs(np.diff(values)) > _REPEATED * np.abs(values[1:])
    return np.split(np.arange(len(values)), np.flatnonzero(gaps) + 1)


def _converged_pairs(eps: SLEPc.EPS, wanted: int, work: PETSc.Vec) -> tuple[Array, Array]:
    count = eps.getConverged()
    if count < wanted:
        raise ConvergenceError(
            f"The eigensolver did not converge: {count} of {wanted} pairs after "
            f"{eps.getIterationNumber()} iterations"
        )
    values, vectors = np.empty(count), np.empty((work.getLocalSize(), count))
    for index in range(count):
        values[index] = eps.getEigenpair(index, work).real
        vectors[:, index] = work.array_r
    return values, vectors


def _by_magnitude(values: Array, vectors: Array) -> tuple[Array, Array]:
    order = np.argsort(-np.abs(values), kind="stable")
    return values[order], vectors[:, order]
