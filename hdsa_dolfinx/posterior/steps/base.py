"""The interface between a calibrated discrepancy and the optimum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner, orthonormalize
from hdsa_dolfinx.linalg.noise import Keys, make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.posterior.band import Band
from hdsa_dolfinx.posterior.calibration import Process
from hdsa_dolfinx.posterior.errors.base import ModelError
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Linearization

type Method = Literal["linear", "continuation"]

# A direction with less than this share of the features' mean square is explored already.
_EXPLORED = 1e-8


@dataclass(frozen=True)
class Task:
    """What a rule is given. ``limits`` are the bounds, which also hold any idle dofs."""

    problem: Problem
    delta: Process
    limits: Bounds
    rank: int | None
    options: SolverOptions

    def band(self, point: Linearization, change: GradientChange) -> Band:
        """Return the spread about a point. Collective."""
        return Band(self.problem, point, change, self.limits, self.rank, self.options)


@dataclass(frozen=True)
class Step:
    """What a rule returns.

    Attributes:
        task: What it was given.
        center: The optimum, as a column.
        band: Its spread.
        shares: The share t of the discrepancy after each step of continuation.
        errors: What the band counts besides δ.
        expected_gap: ½ Tr(H Cov z), if the prior's size is to be believed.
        principal: With that, the band's principal components, each one standard deviation long.
        least_certain: The change of the control that carries most of that gap.
        is_worth_a_run: Whether a run at the centre promises enough beside that gap.
        is_sure: Whether that gap is small beside what such a run promises.
    """

    task: Task
    center: Array
    band: Band
    shares: tuple[float, ...] = ()
    errors: tuple[ModelError, ...] = ()
    expected_gap: float | None = None
    principal: Array | None = None
    least_certain: Array | None = None
    is_worth_a_run: bool = True
    is_sure: bool = True


class StepRule(ABC):
    """Says where the optimum is, and where else to run. Its methods are collective."""

    method: Method

    def start(self, problem: Problem, delta: Process, control: Array) -> Linearization:
        """Return the derivatives of the problem at δ's origin."""
        return problem.linearize(control)

    @abstractmethod
    def step(self, task: Task, start: Linearization) -> Step:
        """Return the optimum, with its band."""

    def poised(self, step: Step, guess: Array) -> Array:
        """Return where to make the run that is meant for the optimum ``guess``."""
        return guess

    def detours(
        self, step: Step, lead: Array | None, count: int, radius: float, seed: int
    ) -> Array:
        """Return changes of the optimum that explore. ``lead`` is the step to it, if it is run too.

        They most reduce E[(z* - z̃)ᵀ Γ⊥ (z* - z̃)]: they are the principal components of the
        optimum's features, less what the data and a run at the mean explore.
        """
        delta, space = step.task.delta, step.band.hessian.space
        deviations = step.band.spread.draw(detour_streams(seed, count))
        at_mean = delta.features(step.center - delta.data.optimum)
        explored = orthonormalize(space.comm, np.hstack([delta.explored, at_mean]))
        features = delta.features(deviations)
        total, samples = column_dots(space.comm, features, features).sum(), features.shape[1]
        features -= explored @ inner(space.comm, explored, features)
        gram = inner(space.comm, features, features)
        changes = deviations @ leading_or_plain(space.comm, gram, total, count, samples**-0.5)
        # The affine discrepancy learns as much from a short change as from a long and risky one.
        longest = radius if lead is None else space.norms(lead)[0]
        return changes / np.hypot(1.0, space.norms(changes) / longest)


def detour_streams(seed: int, count: int) -> Keys:
    """Return the stream ids of the samples from which so many directions are found."""
    return make_stream_ids(seed, "next runs", max(32, 4 * count))


def leading_or_plain(
    comm: MPI.Intracomm, gram: Array, total: float, count: int, scale: float = 1.0
) -> Array:
    """Return the leading eigenvectors times ``scale``, and unit vectors once none is left."""
    values, vectors = comm.bcast(np.linalg.eigh(gram))
    leading = vectors[:, values > _EXPLORED * total][:, ::-1][:, :count]
    # An eigenvector's sign would depend on rounding, and so on the number of ranks.
    leading = leading * np.where(leading.sum(axis=0) < 0, -scale, scale)
    return np.hstack([leading, np.eye(len(gram), count - leading.shape[1])])
