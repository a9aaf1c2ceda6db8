"""The report on an update, and the advice that follows from its numbers."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hdsa_dolfinx._core.shown import Shown, counted, named_run

# Even a single Gaussian mode exceeds three times its root mean square only once in 370 draws.
_TOO_NARROW = 3.0
_TOO_WIDE = 3.0
_TOO_FAR = 2.0
_MOSTLY_UNEXPLORED = 0.5
_ENOUGH = 0.9
_ADD_A_RUN = "Add the run that suggest_runs proposes."


@dataclass(frozen=True, kw_only=True)
class Diagnosis(Shown):
    """How far an update can be trusted, as ``diagnose`` returns it. Print it.

    A *ratio* is an error's norm over what the prior expects of it. About 1 is right.

    Attributes:
        gain: The fall of the high-fidelity objective from z̃ to the update, if δ is its mean.
        gain_interval: The central 95% of that fall over samples of δ. It need not hold ``gain``:
            scatter in δ raises a convex objective, and δ is less certain at the update than at z̃.
        size_ratio: The ratio for the first discrepancy.
        slope_ratio: The largest ratio for its change to another run. ``None`` with one run.
        leave_one_out_errors: The error of predicting each run from the others, relative to its
            norm. With learnt terms, both are of what the terms leave. ``None`` with fewer than
            three runs.
        leave_one_out_ratios: The ratio for each of those errors.
        step: The distance from z̃ to the update.
        reach: The distance from z̃ to the furthest run.
        unexplored_share: The share of the prior's variance along the step that no run has reduced.
        projected_share: The share of the full step, in the Hessian's squared norm, that lies in
            the modes of the projection. ``None`` with the full Hessian.
        linear_share: The share of the corrected model's gain that the linear update reaches, as one
            Newton step estimates it. ``None`` after continuation.
        band: The L² norm of ``update.std()``.
        basis: What the update rests on: ``"paper"``, ``"response"`` or ``"terms"``.
        gradients: The number of runs whose true gradient the update uses.
        median_gain: The median of the fall over samples of δ, which is printed as the prediction.
        unexplained: The share of each run's discrepancy that the learnt terms leave, in norm.
            ``None`` without terms.
        run_numbers: The number by which a loop calls each run, since it counts failed runs too.
            ``None`` if they are 1, 2, 3 and so on.
    """

    gain: float
    gain_interval: tuple[float, float]
    size_ratio: float
    slope_ratio: float | None
    leave_one_out_errors: tuple[float, ...] | None
    leave_one_out_ratios: tuple[float, ...] | None
    step: float
    reach: float
    unexplored_share: float
    projected_share: float | None
    linear_share: float | None
    band: float | None = None
    basis: str = "paper"
    gradients: int = 0
    median_gain: float | None = None
    unexplained: tuple[float, ...] | None = None
    run_numbers: tuple[int, ...] | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is amiss, each with what to do about it."""
        of_prior = self._prior_warnings() if self.basis == "paper" else self._run_warnings()
        return (*of_prior, *self._band_warnings(), *self._step_warnings())

    def _named(self, index: int) -> str:
        return named_run(index) if self.run_numbers is None else f"run {self.run_numbers[index]}"

    def _run_warnings(self) -> Iterator[str]:
        """The response prior takes its sizes from the runs, so only an odd run can break it."""
        ratios = self.leave_one_out_ratios if self.basis == "response" else None
        if ratios and (worst := max(ratios)) > _TOO_NARROW:
            yield (
                f"The other runs miss {self._named(ratios.index(worst))} by {worst:.3g} times the "
                "expected error, so the band may be too narrow. Check that run."
            )

    def _band_warnings(self) -> Iterator[str]:
        if self.band is None or self.band <= _TOO_WIDE * self.step:
            return
        size = f"{self.band / self.step:.3g} times the correction" if self.step else "all there is"
        remedy = {
            "paper": "Use correct_optimum, whose prior knows the model, or lower alpha_z.",
            "response": f"{_ADD_A_RUN} If you know what the model lacks, pass it as terms.",
        }
        yield (
            f"The band is too wide to be of use: its standard deviation is {size}. "
            + remedy.get(self.basis, _ADD_A_RUN)
        )

    def _prior_warnings(self) -> Iterator[str]:
        if self.size_ratio > _TOO_NARROW:
            yield (
                f"The prior is too narrow: the first discrepancy is {self.size_ratio:.3g} times as "
                f"large as it expects. Multiply alpha_u by {self.size_ratio**2:.2g} or more, or "
                "use estimate_hyperparameters."
            )
        # A wider α_u widens the slope too.
        widening = self.size_ratio if self.size_ratio > _TOO_NARROW else 1.0
        if self.slope_ratio is not None and self.slope_ratio / widening > _TOO_NARROW:
            yield (
                f"The prior is too narrow: the discrepancy changes between the runs "
                f"{self.slope_ratio:.3g} times as much as it expects. Multiply alpha_z by "
                f"{(self.slope_ratio / widening) ** 2:.2g} or more."
            )
        if (ratios := self.leave_one_out_ratios) and (worst := max(ratios)) > _TOO_NARROW:
            yield (
                f"The other runs miss {self._named(ratios.index(worst))} by {worst:.3g} "
                "times the expected error, so the bands are too narrow. Check that run. Then raise "
                "alpha_z, or alpha_d if the discrepancy is noisy or not affine in the control."
            )

    def _step_warnings(self) -> Iterator[str]:
        remedy = _ADD_A_RUN
        if self.step > _TOO_FAR * self.reach > 0:
            yield f"The step is {self.step / self.reach:.3g} times as long as any run's. {remedy}"
        if self.unexplored_share > _MOSTLY_UNEXPLORED and self.basis != "terms":
            known = "the discrepancy is assumed not to change"
            if self.gradients:
                known = "the true gradient gives the objective's slope, but not its curvature"
            yield (
                f"{self.unexplored_share:.0%} of the step is in directions that no run has "
                f"explored, where {known}. {remedy}"
            )
        if self.step > 0 and self.gain_interval[0] < 0:
            yield (
                "The interval of the gain includes a loss. Run the high-fidelity model at the "
                "update before you use it."
            )
        if self.projected_share is not None and self.projected_share < _ENOUGH:
            yield (
                f"The projected Hessian captures only {self.projected_share:.0%} of the step. "
                "Raise rank, or pass rank=None."
            )
        if self.linear_share is not None and self.linear_share < _ENOUGH:
            yield (
                f"The linear update reaches only {self.linear_share:.0%} of the gain that these "
                "runs allow. Pass method='continuation'."
            )

    def _rows(self) -> Iterator[tuple[str, str]]:
        low, high = self.gain_interval
        # Files of version 1 lack the median.
        median = "" if self.median_gain is None else f"{self.median_gain:.4g}, with "
        yield "Predicted gain", f"{median}95% in [{low:.4g}, {high:.4g}]"
        yield "Gain at mean δ", f"{self.gain:.4g}"
        slope = "" if self.slope_ratio is None else f", {self.slope_ratio:.2g} in slope"
        yield "Data over prior", f"{self.size_ratio:.2g} in size{slope}"
        left_out = "needs three runs"
        if self.leave_one_out_ratios:
            errors, of = left_out_errors(self)
            left_out = (
                f"errors up to {percent(max(errors))} of {of}, and up to "
                f"{max(self.leave_one_out_ratios):.2g} times the expected one"
            )
        yield "Leave one out", left_out
        yield "Step", f"{self.step:.4g}, where the runs reach {self.reach:.4g}"
        if self.band is not None:
            yield "Band", f"{self.band:.4g}, as the L² norm of the standard deviation"
        yield "Unexplored share", f"{self.unexplored_share:.1%}"
        if self.projected_share is not None:
            yield "Projected share", f"{self.projected_share:.1%}"
        if self.linear_share is not None:
            yield "Linear share", f"{self.linear_share:.1%}"

    def __repr__(self) -> str:
        return f"Diagnosis(gain {self.gain:.4g}, {counted(len(self.warnings), 'warning')})"

    def __str__(self) -> str:
        lines = [f"{name:<18}{text}" for name, text in self._rows()]
        lines += [textwrap.fill(f"Warning: {w}", 88, subsequent_indent="  ") for w in self.warnings]
        return "\n".join(lines if self.warnings else [*lines, "No warnings."])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def left_out_errors(report: Diagnosis) -> tuple[list[float], str]:
    """Return the leave-one-out errors as they are shown, and what they are relative to.

    What good terms leave is rounding, and an error relative to that would say nothing.
    """
    errors = list(report.leave_one_out_errors or ())
    if errors and report.unexplained is not None:
        errors = [error * share for error, share in zip(errors, report.unexplained, strict=True)]
    elif report.basis == "terms":
        return errors, "what the terms leave"
    return errors, "the discrepancy"


def percent(share: float) -> str:
    """Write a share to a tenth of a percent, or in two digits if it is less."""
    return f"{share:.1%}" if share >= 1e-3 else f"{100 * share:.2g}%"
