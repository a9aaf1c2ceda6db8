"""From the runs to validated terms, or to the reason why there are none."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, cast

import ufl

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.events import event, logger
from hdsa_dolfinx.posterior.terms.candidate import Candidate
from hdsa_dolfinx.posterior.terms.described import report_of
from hdsa_dolfinx.posterior.terms.families.catalogue import candidates_of
from hdsa_dolfinx.posterior.terms.families.field import fields_of
from hdsa_dolfinx.posterior.terms.fit import TermFit, fit_terms
from hdsa_dolfinx.posterior.terms.learnt import Learnt
from hdsa_dolfinx.posterior.terms.library import Library, affordable_degree
from hdsa_dolfinx.posterior.terms.of_the_mesh import from_the_mesh
from hdsa_dolfinx.posterior.terms.report import LearntTerms
from hdsa_dolfinx.posterior.terms.training import TrainingRuns, distinct_runs
from hdsa_dolfinx.prior.outliers import Oddity, OddRunError
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.forms.weak_form import FormProblem

type Terms = Literal["auto"] | ufl.Form | Sequence[ufl.Form] | Mapping[str, ufl.Form] | None

# A singular model fails to converge. UFL and FFCx refuse some forms with the other errors.
_FAILURES = (ConvergenceError, ArithmeticError, RuntimeError, ValueError)
# A discrepancy below this share of the state is a solver's error.
_AGREE = 1e-9
# Terms that leave more than this share of a single run say nothing of the step from it.
_CREDIBLE = 0.05
_FEWEST_READINGS = 16
_ALONE = "The update rests on the response prior alone."


def named_candidates(problem: Problem, terms: Terms) -> list[Candidate] | None:
    """Return the terms that the user names, or ``None`` for ``"auto"``. Bad ones are refused."""
    if isinstance(terms, str) and terms == "auto":
        return None
    terms = () if terms is None else [terms] if isinstance(terms, ufl.Form) else terms
    if isinstance(terms, str) or not isinstance(terms, Sequence | Mapping):
        raise ValueError(f"terms must be 'auto', None or a list of UFL forms, not {terms!r}")
    if not isinstance(terms, Mapping):
        terms = {f"terms[{index}]": form for index, form in enumerate(terms)}
    if not terms:
        return []
    if not isinstance(problem, FormProblem):
        raise ValueError(
            f"A {type(problem).__name__} has no residual form to add terms to. Give the model as "
            "a SteadyProblem or a TransientProblem, or leave terms out."
        )
    forms = {str(name): problem.weak_form.from_user(form, name) for name, form in terms.items()}
    return [Candidate(name, "the given form", form, family=name) for name, form in forms.items()]


@event("LearnTerms")
def learn_terms(runs: Runs, named: list[Candidate] | None) -> tuple[Learnt, Learnt | None]:
    """Return the model to use, and perhaps one that nothing has validated. Collective."""
    problem = runs.problem if isinstance(runs.problem, FormProblem) else None
    base = Learnt(runs, LearntTerms(_ALONE), problem)
    if named == []:
        return base.because("No terms were asked for."), None
    if problem is None:
        return base.because("The problem has no residual form to add terms to."), None
    try:
        training = TrainingRuns(problem, runs, distinct_runs(runs))
        if not training.size_of(training.discrepancies) > _AGREE:
            but = "" if training.shifts is None else " but for their Dirichlet or initial values"
            return base.saying(
                f"The two models agree at the runs{but}, so no term is missing."
            ), None
        if runs.data.geometry and (base := from_the_mesh(base, training)).report.used:
            training = training.for_model(cast(FormProblem, base.problem))
        if named:
            fit = fit_terms(training, Library(training.problem.weak_form, named), prune=False)
            if (learnt := _judged(base, fit, 1.0)).simpler is not base:
                warn(learnt.report.verdict)
            return learnt, None
        if (seen := training.observation.likelihood) and seen.count < _FEWEST_READINGS:
            return base.because(f"Terms need {_FEWEST_READINGS} readings in all to be found."), None
        if len(training.indices) < 2:
            reason = "Terms need two different runs to be validated."
            return base.because(reason), _guessed(base, training)
        return _with_found(base, training), None
    except _FAILURES as error:
        return base.after_failure(error), None


def _guessed(base: Learnt, training: TrainingRuns) -> Learnt | None:
    """Fit uniform terms to a single run, if its discrepancy is large enough for a step to harm."""
    weak, runs = training.problem.weak_form, training.runs
    if training.size_of(training.discrepancies) < runs.settings.large_discrepancy:
        return None
    try:
        fit = fit_terms(training, Library(weak, candidates_of(fields_of(weak, runs))), prune=True)
        return base.with_fit(fit) if fit.choice.unexplained < _CREDIBLE else None
    except _FAILURES as error:
        logger.info("No terms could be fitted to the one run: %s", error)
        return None


def _with_found(base: Learnt, training: TrainingRuns) -> Learnt:
    """Fit uniform coefficients, and if those leave too much, ones that vary."""
    weak, runs, settings = training.problem.weak_form, training.runs, training.runs.settings
    candidates = candidates_of(fields_of(weak, runs))
    if not any(each.uniform for each in candidates):
        raise ValueError("No candidate term can be made from this residual")
    uniform = fit_terms(training, Library(weak, candidates), prune=True)
    if uniform.odd is not None:
        raise OddRunError(
            Oddity((uniform.odd,), "terms fit the other runs exactly, but not this one")
        )
    if not uniform.choice.final and uniform.choice.unexplained >= settings.explained:
        degree = affordable_degree(weak, candidates, runs.data.state_space.global_size)
        needed = cast(float, uniform.ratio)
        needed *= settings.worth_fields if needed < settings.validation else 1.0
        try:
            varying = fit_terms(training, Library(weak, candidates, degree), prune=True)
            if cast(float, varying.ratio) < needed:
                return _judged(base, varying, settings.validation)
        except _FAILURES as error:
            logger.info("Coefficients that vary could not be fitted: %s", error)
    return _judged(base, uniform, settings.validation)


def _judged(base: Learnt, fit: TermFit, threshold: float) -> Learnt:
    if not fit.choice.coefficients.any():
        return base.because("No term explains the discrepancy.", report_of(fit))
    verdict = "The given terms are fitted to one run, so they are not validated."
    if fit.ratio is not None:
        verdict = (
            f"With the terms, a run is predicted from the others with {fit.ratio:.2g} times the "
            "error without them."
        )
        if not fit.ratio < threshold:
            none = "No further terms are used." if base.report.used else "No terms are used."
            reason = f"{none} {verdict} That is not below {threshold:g}."
            return base.because(reason, report_of(fit))
    if fit.runs.shifts is not None:
        verdict += " The Dirichlet or initial values differ too, and are those of the best run."
    verdict = f"{base.report.verdict} {verdict}" if base.report.used else verdict
    return replace(base.with_fit(fit).saying(verdict), is_validated=fit.ratio is not None)
