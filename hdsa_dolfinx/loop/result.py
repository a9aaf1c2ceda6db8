"""What a loop has found."""

from dataclasses import dataclass
from typing import Any

from hdsa_dolfinx._core.shown import Shown
from hdsa_dolfinx.io.archive.answer import records_of
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.spaces.base import Value


@dataclass(frozen=True)
class Run:
    """One high-fidelity run.

    Attributes:
        control: z.
        state: S(z), or ``None`` if the model failed there.
        objective: J(S(z), z), or ``None`` likewise.
        expected_gap: That of the update from the runs up to this one, if it was computed.
        seconds: The time of the high-fidelity model, if the loop called it.
        gradient: The gradient of the objective, if it was given.
        readings: What the loop's sensors read. The state and the objective are then estimates.
    """

    control: Value
    state: Value | None
    objective: float | None
    expected_gap: float | None = None
    seconds: float | None = None
    gradient: Value | None = None
    readings: Value | None = None

    def __repr__(self) -> str:
        return "Run(failed)" if self.objective is None else f"Run(objective {self.objective:.8g})"


@dataclass(frozen=True, repr=False)
class LoopResult(Shown):
    """What ``optimize_high_fidelity`` returns. Print it to see the history.

    Examples:
        >>> best_run, next_guess = result.control, result.update.mean
        >>> assert result.objective == min(run.objective for run in result.history)

    Attributes:
        control: The best control within the bounds that was really run.
        state: Its high-fidelity state.
        objective: Its high-fidelity objective.
        update: The corrected optimum given all the runs. Its mean has not been run.
        history: Each run's ``control``, ``state``, ``objective``, ``expected_gap`` and ``seconds``.
        expected_gain: The fall of the objective that is predicted for one more run.
        converged: Whether that gain and the update's ``expected_gap`` are too small for a run.
    """

    control: Value
    state: Value
    objective: float
    update: OptimumUpdate
    history: tuple[Run, ...]
    expected_gain: float
    converged: bool

    def __repr__(self) -> str:
        return f"LoopResult(objective {self.objective:.8g} after {len(self.history)} runs)"

    def __str__(self) -> str:
        lines = ["run  objective"]
        for number, run in enumerate(self.history, 1):
            text = "failed" if run.objective is None else f"{run.objective:.8g}"
            lines.append(f"{number:>3}  {text}{'  (best)' if run.control is self.control else ''}")
        verdict = "Converged" if self.converged else "Not converged"
        lines.append(f"{verdict}: one more run should gain {self.expected_gain:.3g}.")
        if self.update.expected_gap is not None:
            lines.append(f"The true optimum should be {self.update.expected_gap:.3g} lower still.")
        return "\n".join(lines)

    def plot(self) -> Any:
        """Draw the true objective and the expected gap against the runs. It takes no solve.

        Returns:
            A matplotlib figure, on any rank that calls it. ``update.plot()`` draws the control.
        """
        from hdsa_dolfinx.viz.history import draw_history

        return draw_history(records_of(self))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
