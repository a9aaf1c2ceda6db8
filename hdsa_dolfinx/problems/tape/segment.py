"""A run of blocks of a tape, swept by itself."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError

_PETSC_ERR_NOT_CONVERGED = 91


def ancestors(blocks: Sequence[Any], results: Iterable[Any], given: Iterable[Any]) -> list[Any]:
    """Return the blocks that compute some block variables from others, in the tape's order."""
    given = set(given)
    wanted, needed = set(results) - given, []
    for block in reversed(blocks):
        if wanted.intersection(block.get_outputs()):
            wanted |= set(block.get_dependencies()) - given
            needed.append(block)
    return needed[::-1]


class Segment:
    """Blocks that are differentiated with respect to some block variables.

    Attributes:
        varying: Those variables, and all that the blocks compute from them.
    """

    def __init__(self, blocks: Sequence[Any], inputs: Iterable[Any]) -> None:
        self.blocks = blocks
        self.varying = set(inputs)
        for block in blocks:
            if self.varying.intersection(block.get_dependencies()):
                self.varying.update(block.get_outputs())

    def recompute(self) -> None:
        """Replay the blocks, or raise ``ConvergenceError``. Collective."""
        with self._sweeping():
            for block in self.blocks:
                block.reset()
                block.recompute()
                _require_converged(block)

    def tangent(self) -> None:
        """Push the tangent values forwards. Collective."""
        with self._sweeping():
            for block in self.blocks:
                block.evaluate_tlm(markings=True)

    def adjoint(self) -> None:
        """Pull the adjoint values backwards. Collective."""
        with self._sweeping():
            for block in reversed(self.blocks):
                block.evaluate_adj(markings=True)

    def hessian(self) -> None:
        """Pull the second-order adjoint values backwards. Collective."""
        with self._sweeping():
            for block in reversed(self.blocks):
                block.evaluate_hessian(markings=True)

    @contextmanager
    def _sweeping(self) -> Iterator[None]:
        for variable in self.varying:
            variable.is_control_dependent = variable.is_functional_dependency = True
        try:
            yield
        except PETSc.Error as error:
            if error.ierr != _PETSC_ERR_NOT_CONVERGED:
                raise
            raise ConvergenceError(f"A solve on the tape did not converge: {error}") from None
        finally:
            for variable in self.varying:
                variable.is_control_dependent = variable.is_functional_dependency = False


def _require_converged(block: Any) -> None:
    """Check a solve, which dolfinx-adjoint does not."""
    if hasattr(block, "get_reference_problem"):
        solver = block.get_reference_problem().solver
        if solver.getConvergedReason() < 0:
            raise ConvergenceError(
                f"A solve on the tape did not converge: reason {solver.getConvergedReason()} "
                f"(PETSc options prefix {solver.getOptionsPrefix()!r})"
            )
