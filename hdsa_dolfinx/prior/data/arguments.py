"""Check what a user passes to ``DiscrepancyData``."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.collective import collective_errors, require
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.routines import pack_dual
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.ensemble.layout import as_ensemble, space_of_states
from hdsa_dolfinx.spaces.factory import communicator_of
from hdsa_dolfinx.spaces.samples import Samples


def state_space_of(
    states: Sequence[Value], comm: MPI.Intracomm, problem: Problem | None, has_bcs: bool
) -> Space:
    """Return the problem's state space, or else that of the states. Collective."""
    if problem is not None:
        require_problem(problem)
        return problem.state_space
    space = space_of_states(states, comm, "discrepancies[0]")
    # A condition could not tell apart several fields that share a space.
    return as_ensemble(space) if has_bcs else space


def require_problem(problem: Any) -> None:
    """Raise ``TypeError`` for anything but a problem."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a problem, such as SteadyProblem, not {type(problem).__name__}")


def checked_communicator(controls: Any, discrepancies: Any) -> MPI.Intracomm:
    """Return the communicator of two lists with an entry per run each. Collective."""
    for name, values in (("controls", controls), ("discrepancies", discrepancies)):
        if not isinstance(values, list | tuple | Samples | np.ndarray):
            raise ValueError(
                f"{name} must be a list with one entry per run, not {type(values).__name__}"
            )
    firsts = [values[0] for values in (discrepancies, controls) if len(values)]
    comm = next((c for c in map(communicator_of, firsts) if c is not None), MPI.COMM_SELF)
    with collective_errors(comm):
        if len(controls) != len(discrepancies):
            raise ValueError(
                "controls and discrepancies must have the same length, but there are "
                f"{len(controls)} controls and {len(discrepancies)} discrepancies"
            )
        if len(controls) == 0:
            raise ValueError("No data: controls and discrepancies are empty; give at least one run")
    require(comm, len(controls) == comm.bcast(len(controls)), "The number of runs differs by rank")
    return comm


def packed_gradients(space: Space, gradients: Any, runs: int) -> dict[int, Array]:
    """Return a column for each run that has a gradient, by the run's index. Collective."""
    if gradients is None:
        return {}
    with collective_errors(space.comm):
        if not isinstance(gradients, list | tuple | Samples | np.ndarray):
            raise ValueError(
                f"gradients must be a list with one entry per run, not {type(gradients).__name__}"
            )
        if len(gradients) != runs:
            raise ValueError(
                f"gradients has length {len(gradients)}, but there are {runs} runs: give None for "
                "a run without one"
            )
    given = {run: value for run, value in enumerate(gradients) if value is not None}
    same = list(given) == space.comm.bcast(list(given))
    require(space.comm, same, "The runs that have a gradient differ by rank")
    return {run: pack_dual(space, value, f"gradients[{run}]") for run, value in given.items()}


def checked_names(
    argument: str, names: Sequence[str] | None, space: Space, symbol: str
) -> tuple[str, ...]:
    """Return a distinct name for each component, by default the symbol and a number."""
    count = len(space.components)
    if names is None:
        return (symbol,) if count == 1 else tuple(f"{symbol}{index}" for index in range(count))
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(names) != count:
        raise ValueError(f"{argument} has length {len(names)}, but there are {count} components")
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < count:
        raise ValueError(f"{argument} must be distinct strings that are not empty, not {names!r}")
    return names
