"""Members that were not run, predicted from those that were."""

from typing import Self

import numpy as np
import numpy.typing as npt
import scipy.linalg

from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.prior.observations.base import Observation
from hdsa_dolfinx.problems.forms.weak_form import FormProblem
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.space import (
    EnsembleSpace,
    by_member,
    member_mean,
    member_space,
    member_weights,
)

type Mask = npt.NDArray[np.bool_]

# The kernel's length, relative to the states' distance from their mean.
_LENGTH = 3.0
# The variance of a run's own error, which keeps repeated runs from conflicting.
_NUGGET = 1e-9
_MOST_ERRORS = 16


class SomeMembers(Observation):
    """Fills in members that were not run, by Gaussian process regression on those that were.

    As in the response prior, discrepancies are alike where the low-fidelity states are, whether
    the member or the control makes the difference. Its methods are collective.

    Args:
        space: The state's space.
        missing: Whether each member, by row, is missing from each run.
        kernel: The covariance of those entries, with the run fastest.
    """

    def __init__(self, space: Space, missing: Mask, kernel: Array) -> None:
        self._space, self.missing, self._kernel = space, missing, kernel
        self.whole, self.conclusive = not missing.any(), not missing.all(axis=1).any()

    @classmethod
    def of(cls, space: Space, missing: Mask, low_fidelity: Array) -> Self:
        """Return the regression for runs whose low-fidelity states are given."""
        assert isinstance(space, EnsembleSpace)
        if space.covariance.given:
            of_runs = _kernel_of(space.member, member_mean(space, low_fidelity))
            return cls(space, missing, np.kron(space.covariance.definite, of_runs))
        return cls(space, missing, _kernel_of(space.member, space.side_by_side(low_fidelity)))

    def among(self, runs: list[int]) -> Self:
        """Return the regression for some of the runs alone."""
        kept = np.arange(self.missing.size).reshape(self.missing.shape)[:, runs].ravel()
        return type(self)(self._space, self.missing[:, runs], self._kernel[np.ix_(kept, kept)])

    def complete_each(self, blocks: list[Array]) -> list[Array]:
        """Return a block per run, whatever its columns held for the missing members."""
        if self.whole:
            return blocks
        known, count = ~self.missing, len(blocks)
        views = [by_member(self._space, block) for block in blocks]
        seen = np.concatenate([view[:, known[:, run]] for run, view in enumerate(views)], axis=1)
        order = np.concatenate([count * np.flatnonzero(known[:, r]) + r for r in range(count)])
        weights = self._weights(order).reshape(*known.shape, len(order))
        filled = []
        for run, view in enumerate(views):
            whole = np.tensordot(seen, weights[:, run], (1, 1)).swapaxes(1, 2)
            whole[:, known[:, run]] = view[:, known[:, run]]
            filled.append(whole.reshape(blocks[run].shape))
        return filled

    def solving(self, problem: FormProblem, run: int) -> FormProblem:
        """Return a problem that skips the members which a run lacks."""
        return problem.skipping(self.missing[:, run])

    def errors(self, discrepancies: Array, run: int) -> Array:
        """Return states shaped like the errors of predicting each known entry from the others."""
        block, count = discrepancies, _MOST_ERRORS
        if not self.missing[:, run].any():
            return block[:, :0]
        members, runs = self.missing.shape
        known, own = np.flatnonzero(~self.missing), np.arange(members) * runs + run
        kernel, precision = self._kernel, scipy.linalg.inv(self._observed(known))
        left = kernel[np.ix_(own, own)] - self._weights(known)[own] @ kernel[np.ix_(known, own)]
        values, modes = np.linalg.eigh(left)
        seen = block.reshape(member_space(self._space).size, members * runs)[:, known]
        shapes = seen @ (precision / np.sqrt(np.diag(precision) * len(known)))
        gram = inner(self._space.comm, shapes, member_space(self._space).mass(shapes))
        sizes, rotation = np.linalg.eigh(gram)
        importance = np.outer(values * (member_weights(self._space) @ modes**2), sizes)
        first, second = np.divmod(np.argsort(-importance, axis=None)[:count], len(sizes))
        across, rotation = self._space.comm.bcast(
            (modes[:, first] * np.sqrt(np.abs(values[first])), rotation[:, second])
        )
        return ((shapes @ rotation)[:, None, :] * across).reshape(len(block), across.shape[1])

    def _observed(self, known: npt.NDArray[np.intp]) -> Array:
        nugget = _NUGGET * np.diag(self._kernel).max()
        return self._kernel[np.ix_(known, known)] + nugget * np.eye(len(known))

    def _weights(self, known: npt.NDArray[np.intp]) -> Array:
        """Return the weight of each known entry, by column, in the prediction of every entry."""
        factor = scipy.linalg.cho_factor(self._observed(known))
        return self._space.comm.bcast(scipy.linalg.cho_solve(factor, self._kernel[known]).T)


def _kernel_of(space: Space, states: Array) -> Array:
    """Return a constant, plus a linear and a Matérn 5/2 kernel of the states, free of units."""
    centered = states - states.mean(axis=1, keepdims=True)
    sizes = np.mean(space.component_norms(states) ** 2, axis=1)
    gram = np.zeros((states.shape[1],) * 2)
    for part, size in zip(space.components, sizes, strict=True):
        if size > 0:
            rows = centered[part.rows]
            gram += inner(space.comm, rows, part.space.mass(rows)) / size
    # States that agree to a solver's accuracy are the same.
    gram = (gram + gram.T) / (2 * _LENGTH**2 * max(np.diag(gram).mean(), 1e-14))
    squares = np.diag(gram)[:, None] + np.diag(gram) - 2 * gram
    lags = np.sqrt(5 * np.maximum(squares, 0.0))
    return 1 + gram + (1 + lags + lags**2 / 3) * np.exp(-lags)
