"""The runs that terms are fitted to, and what a model misses of them."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.problems.forms.weak_form import FormProblem

# Runs whose states are closer than this, in the squared metric, are the same run.
_SAME_STATE = 1e-7
# A smaller share of the discrepancy, in the Dirichlet and initial values, is a solver's error.
_SAME_VALUES = 1e-5


class TrainingRuns:
    """The best runs that differ from each other, the best first. Collective.

    No term can mend a wrong Dirichlet value or initial state, so a model is solved with those that
    each run shows.

    Attributes:
        problem: The model that terms are added to.
        runs: All the runs, relative to it.
        indices: Which of them these are.
        observation: What they show.
        controls: A column for each.
        states: The high-fidelity states.
        shifts: Their Dirichlet and initial values less the model's, or ``None`` if those agree.
        discrepancies: What the low-fidelity model misses of the states, with those shifts.
    """

    def __init__(self, problem: FormProblem, runs: Runs, indices: list[int]) -> None:
        self.runs, self.indices, self.observation = runs, indices, runs.observation.among(indices)
        self.problem = problem
        self.controls, self.states = runs.data.controls.array[:, indices], runs.states[:, indices]
        self.discrepancies = self.observation.complete(runs.data.discrepancies.array[:, indices])
        shifts = self.observation.prescribed(problem, self.discrepancies)
        differ = self.size_of(shifts) > _SAME_VALUES * self.size_of(self.discrepancies)
        self.shifts = shifts if differ else None
        if differ:
            self.discrepancies = self.misfits(self.models(problem))

    def for_model(self, problem: FormProblem) -> "TrainingRuns":
        """Return the same runs relative to another model. Collective."""
        states = states_near(problem, self.runs.data.controls.array, self.runs.guesses)
        return TrainingRuns(problem, self.runs.relative_to(problem, states), self.indices)

    def size_of(self, states: Array) -> float:
        """Return the norm in N of a block of states. Collective."""
        return float(np.sqrt(abs(np.trace(self.runs.metric.gram(states)))))

    def models(self, problem: FormProblem) -> list[FormProblem]:
        """Return a problem as it is to be solved for each run."""
        runs = range(len(self.indices))
        return [self.observation.solving(self._shifted(problem, run), run) for run in runs]

    def as_at_best(self, problem: FormProblem) -> FormProblem:
        """Return a problem with the best run's shifts, and with its state as the first guess."""
        return self._shifted(problem, 0).starting_at(self.states[:, :1])

    def _shifted(self, problem: FormProblem, run: int) -> FormProblem:
        return problem if self.shifts is None else problem.shifted(self.shifts[:, [run]])

    def misfits(self, models: list[FormProblem]) -> Array:
        """Solve each run's model, and return what it misses. Collective."""
        states = [
            states_near(model, self.controls[:, [run]], self.states[:, [run]])
            for run, model in enumerate(models)
        ]
        return self.observation.complete(self.states - np.hstack(states))


def distinct_runs(runs: Runs) -> list[int]:
    """Return the indices of the best runs that differ from each other. Collective."""
    gram = runs.metric.gram(runs.states - runs.states[:, runs.order[:1]])
    distances = np.diag(gram) + np.diag(gram)[:, None] - 2 * gram
    kept: list[int] = []
    for run in runs.order:
        if all(distances[run, other] > _SAME_STATE for other in kept):
            kept.append(run)
    # Memory and time grow with the runs, and the best ones say most about the optimum.
    most = runs.settings.most_runs
    if runs.observation.likelihood is None or len(kept) < 2:
        return kept[:most]
    # With noise a repeat counts, and it takes some far runs to show the slope.
    far = kept[1:][-(most // 2) :]
    near = [run for run in runs.order if run not in far][: most - len(far)]
    return near + far


def states_near(model: FormProblem, controls: Array, guesses: Array) -> Array:
    """Solve a model for each control, from a first guess of its own. Collective."""
    columns = range(controls.shape[1])
    return np.hstack(
        [model.starting_at(guesses[:, [k]]).forward(controls[:, [k]]) for k in columns]
    )
