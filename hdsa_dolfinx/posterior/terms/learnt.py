"""One model of the expensive one, with the simpler one that it was built on."""

from dataclasses import dataclass, replace

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.posterior.terms.described import report_of
from hdsa_dolfinx.posterior.terms.fit import TermFit
from hdsa_dolfinx.posterior.terms.model import LearntModel
from hdsa_dolfinx.posterior.terms.report import LearntTerms
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.problems.forms.weak_form import FormProblem


@dataclass(frozen=True)
class Learnt:
    """The user's problem, with any terms that have been added.

    Attributes:
        runs: The runs relative to it.
        report: Its terms, and why they are used.
        problem: The problem with the user's Dirichlet values, for further terms to be added to.
        model: The fit of its latest terms, if they have coefficients.
        simpler: The model without those terms.
        doubt: The share of that model's error which this one is expected to keep.
        is_validated: Whether its latest terms rest on held-out runs alone.
    """

    runs: Runs
    report: LearntTerms
    problem: FormProblem | None = None
    model: LearntModel | None = None
    simpler: "Learnt | None" = None
    doubt: float = 0.0
    is_validated: bool = False

    def with_fit(self, fit: TermFit) -> "Learnt":
        """Return the model with fitted terms added. Collective."""
        model, report = LearntModel(fit), report_of(fit)
        report = with_residual(
            replace(report, used=self.report.used + report.used), model.unshifted
        )
        return Learnt(model.runs, report, model.unshifted, model, self, model.doubt)

    def saying(self, verdict: str) -> "Learnt":
        """Return it with another verdict."""
        return replace(self, report=replace(self.report, verdict=verdict))

    def because(self, reason: str, rejected: LearntTerms | None = None) -> "Learnt":
        """Return it, with the reason why it has no more terms than these."""
        report = replace(self.report, verdict=f"{reason} {self.report.verdict}")
        if rejected is not None:
            others = tuple(term for term in rejected.used if term not in report.used)
            report = replace(report, rejected=others, held_out=rejected.held_out)
        return replace(self, report=report)

    def after_failure(self, error: Exception, rejected: LearntTerms | None = None) -> "Learnt":
        """Return it, with a warning that further terms have failed."""
        reason = f"Learning the missing terms failed. {str(error).rstrip('.')}."
        learnt = self.because(reason, rejected)
        warn(learnt.report.verdict)
        return learnt


def with_residual(report: LearntTerms, problem: FormProblem) -> LearntTerms:
    """Return a report with a problem's residual, in the user's symbols."""
    weak = problem.weak_form
    time = weak.clock.symbol if weak.clock else None
    return replace(report, residual=weak.for_user(weak.residual), time=time)
