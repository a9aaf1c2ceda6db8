"""What determines a state beside its residual: Dirichlet values, ties and a null space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.versions import prescribed_value
from hdsa_dolfinx.linalg.blocks import Array, column_maxima, global_sum
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.problems.forms.prescribed.expressions import FormulaBC
from hdsa_dolfinx.problems.forms.prescribed.rows import PrescribedRows, Symbols
from hdsa_dolfinx.problems.forms.prescribed.ties import Ties
from hdsa_dolfinx.problems.forms.symbolic import shares_values
from hdsa_dolfinx.problems.null_space import NullSpace
from hdsa_dolfinx.spaces.dirichlet import DirichletRows

SINGULAR_ADVICE = (
    "Is a boundary condition missing, or does a coefficient vanish at the first guess? If the PDE "
    "leaves some states undetermined, as with pure Neumann conditions, an enclosed flow or a free "
    "body, pass them as nullspace."
)


class Conditions:
    """The user's ``bcs``, ``nullspace`` and ``mpc``. Collective.

    Args:
        bcs: The Dirichlet conditions.
        nullspace: The states that the PDE does not see.
        mpc: The multi-point constraints.
        symbols: What a boundary value may depend on. Its ``others`` are the unknown, and then the
            states of earlier time steps.

    Attributes:
        space: The state's space.
        fixed: Which of this rank's rows are Dirichlet dofs.
        boundary: Their values.
        ties: The dofs that follow others, or ``None``.
        null_space: The null space, or ``None``.
        pins: For each of its directions, a unit column at a dof that a factorisation holds fixed.
        held: The Dirichlet rows, the slaves and those of the pins.
    """

    def __init__(
        self, bcs: Sequence[fem.DirichletBC] | None, nullspace: Any, mpc: Any, symbols: Symbols
    ) -> None:
        states = symbols.others
        self.space = states[0].space
        rows = DirichletRows(self.space, bcs)
        values = [prescribed_value(bc) for bc in rows.bcs]
        for index, value in enumerate(values):
            for state in states:
                if any(shares_values(value, symbol) for symbol in state.substitutions):
                    raise ValueError(
                        f"The value of bcs[{index}] is the {state.name}. Impose that in the "
                        "residual, by a Robin term or Nitsche's method."
                    )
        self.fixed = rows.fixed
        formulas = [bc._formula for bc in rows.bcs if isinstance(bc, FormulaBC)]
        self.boundary = PrescribedRows(self.space, rows.values, values, formulas, symbols)
        self.null_space = NullSpace.of(self.space, nullspace, self.fixed)
        self.ties = None if mpc is None else Ties(self.space, mpc, self.fixed)
        self.held = self.fixed | self.ties.slaves if self.ties else self.fixed
        self.pins = np.empty((self.space.size, 0))
        if null := self.null_space:
            if not self._respects_ties(null.vectors).all():
                raise ValueError("nullspace has a state that breaks the constraints of mpc")
            self.pins = _pins(null, self.held)
        self.held = self.held | self.pins.any(axis=1)

    def tied(self, states: Array) -> Array:
        """Return states whose slaves follow their masters. Collective."""
        return self.ties.apply(states) if self.ties else states

    def reduced(self, duals: Array) -> Array:
        """Return residuals whose slaves' rows have gone to their masters. Collective."""
        return self.ties.reduce(duals) if self.ties else duals

    def balanced(self, residuals: Array) -> Array:
        """Return what must vanish of residuals, with zeros in the other rows. Collective."""
        if self.null_space:
            residuals = self.null_space.balance(np.where(self.fixed[:, None], 0.0, residuals))
        return np.where(self.fixed[:, None], 0.0, self.reduced(residuals))

    def _respects_ties(self, states: Array) -> npt.NDArray[np.bool_]:
        gaps, sizes = (
            column_maxima(self.space.comm, b) for b in (self.tied(states) - states, states)
        )
        return gaps <= 1e-10 * sizes

    def require_null_space(self, jacobian: SparseMatrix) -> None:
        """Raise ``ValueError`` unless the Jacobian maps the given null space to zero."""
        if self.null_space and np.any(self._effects(jacobian, self.null_space.vectors) > 1e-7):
            raise ValueError(
                "nullspace has a state that changes the residual, so it is not in the null space "
                "of the PDE. Leave it out, or fix that direction with a DirichletBC."
            )

    def refuse_free_constants(self, jacobian: SparseMatrix) -> None:
        """Raise ``ConvergenceError`` if adding a constant to a component changes nothing."""
        parts = self.space.components
        constants = np.zeros((self.space.size, len(parts)))
        for index, part in enumerate(parts):
            constants[part.rows, index] = 1.0
        unheld = (
            global_sum(self.space.comm, constants[self.fixed | self.pins.any(axis=1)].sum(axis=0))
            == 0
        )
        unheld &= self._respects_ties(constants)
        free = np.flatnonzero(unheld & (self._effects(jacobian, constants) < 1e-14))
        if len(free):
            where = f"component {free[0]} of the state" if len(parts) > 1 else "the state"
            raise ConvergenceError(
                f"The PDE is singular: adding a constant to {where} changes nothing. "
                + SINGULAR_ADVICE
            )

    def _effects(self, jacobian: SparseMatrix, states: Array) -> Array:
        """Return the share of the terms of each J x that does not cancel, in the worst equation."""
        free, shares = ~self.fixed[:, None], []
        effects = free * self.reduced(jacobian @ states)
        terms = free * jacobian.absolute_product(abs(states))
        for part in self.space.components:
            effect, term = (column_maxima(self.space.comm, b[part.rows]) for b in (effects, terms))
            shares.append(effect / np.where(term > 0, term, 1.0))
        return np.max(shares, axis=0)


def _pins(null: NullSpace, held: npt.NDArray[np.bool_]) -> Array:
    """Choose a dof for each direction, by Gaussian elimination with partial pivoting."""
    comm, rest, pins = null.space.comm, ~held[:, None] * null.vectors, np.zeros(null.vectors.shape)
    for index in range(rest.shape[1]):
        sizes = np.abs(rest[:, index])
        if comm.rank == np.argmax(comm.allgather(sizes.max(initial=0.0))):
            pins[np.argmax(sizes), index] = 1.0
        pivot = global_sum(comm, pins[:, index] @ rest)
        rest -= np.outer(rest[:, index], pivot / pivot[index])
    return pins
