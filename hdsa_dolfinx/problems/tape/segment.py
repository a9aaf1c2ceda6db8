"""A run of blocks of a tape, swept by itself."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.failures import failed_solves
from hdsa_dolfinx.problems.tape.blocked import mended_adjoint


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
                if hasattr(block, "get_reference_problem"):
                    _require_converged(block.get_reference_problem().solver)

    def tangent(self) -> None:
        """Push the tangent values forwards. Collective."""
        with self._sweeping():
            for block in self.blocks:
                with _derivative_solves_checked(block):
                    block.evaluate_tlm(markings=True)

    def adjoint(self) -> None:
        """Pull the adjoint values backwards. Collective."""
        with self._sweeping():
            for block in reversed(self.blocks):
                with _derivative_solves_checked(block), mended_adjoint(block):
                    block.evaluate_adj(markings=True)

    def hessian(self) -> None:
        """Pull the second-order adjoint values backwards. Collective."""
        with self._sweeping():
            for block in reversed(self.blocks):
                with _derivative_solves_checked(block):
                    block.evaluate_hessian(markings=True)

    @contextmanager
    def _sweeping(self) -> Iterator[None]:
        for variable in self.varying:
            variable.is_control_dependent = variable.is_functional_dependency = True
        try:
            with failed_solves("A solve on the tape"):
                yield
        finally:
            for variable in self.varying:
                variable.is_control_dependent = variable.is_functional_dependency = False


@contextmanager
def _derivative_solves_checked(block: Any) -> Iterator[None]:
    # Blocks share their solvers, and one may skip its solve.
    for solver in _derivative_solvers(block):
        solver.setConvergedReason(0)
    yield
    for solver in _derivative_solvers(block):
        _require_converged(solver)


def _derivative_solvers(block: Any) -> list[Any]:
    """Return a block's tangent and adjoint KSPs, if they have been built."""
    if not hasattr(block, "get_reference_problem"):
        return []
    forward = block.get_reference_problem()
    problems = (forward._tlm_solver, forward._adjoint_solver)
    return [problem.solver for problem in problems if problem is not None]


def _require_converged(solver: Any) -> None:
    """Check a solve, which dolfinx-adjoint does not."""
    if solver.getConvergedReason() < 0:
        raise ConvergenceError(
            f"A solve on the tape did not converge: reason {solver.getConvergedReason()} "
            f"(PETSc options prefix {solver.getOptionsPrefix()!r})"
        )
