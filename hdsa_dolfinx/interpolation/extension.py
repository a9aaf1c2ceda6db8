"""Values where a field has none, such as in the holes of another mesh."""

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.choice import elliptic_solver
from hdsa_dolfinx.spaces.field import FiniteElementSpace


class HarmonicExtension:
    """Replaces some rows of a block by the solution of Laplace's equation there. Collective."""

    def __init__(self, space: FiniteElementSpace, unknown: npt.NDArray[np.bool_]) -> None:
        self._unknown, self._stiffness = unknown[:, None], space.stiffness()
        options, what = SolverOptions(prefix="hdsa_extension_"), "the Laplacian in the holes"
        matrix = self._stiffness.decoupled(~unknown)
        self._solver = elliptic_solver(matrix, space.dimension, options, what)

    def __call__(self, block: Array) -> Array:
        """Return the extended block, whatever those rows held. Collective."""
        known = np.where(self._unknown, 0.0, block)
        return known - self._unknown * self._solver.solve(self._unknown * (self._stiffness @ known))
