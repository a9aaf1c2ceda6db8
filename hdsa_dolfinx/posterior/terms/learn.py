"""From the runs to validated terms, or to the reason why there are none."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np
import ufl

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import inner
from hdsa_dolfinx.posterior.terms.candidate import Candidate
from hdsa_dolfinx.posterior.terms.families.catalogue import candidates_of
from hdsa_dolfinx.posterior.terms.families.field import fields_of
from hdsa_dolfinx.posterior.terms.fit import TermFit, fit_terms
from hdsa_dolfinx.posterior.terms.library import Entry, Library, affordable_degree
from hdsa_dolfinx.posterior.terms.model import LearntModel
from hdsa_dolfinx.posterior.terms.report import LearntTerm, LearntTerms
from hdsa_dolfinx.posterior.terms.training import TrainingRuns, distinct_runs
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.forms.perturbation import TimedTerm, VaryingTerm
from hdsa_dolfinx.problems.forms.weak_form import FormProblem

type Terms = Literal["auto"] | ufl.Form | Sequence[ufl.Form] | Mapping[str, ufl.Form] | None

# A singular model fails to converge. UFL and FFCx refuse some forms with the other errors.
_FAILURES = (ConvergenceError, ArithmeticError, RuntimeError, ValueError)
# A discrepancy below this share of the state is a solver's error.
_AGREE = 1e-9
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
def learn_terms(
    runs: Runs, named: list[Candidate] | None
) -> tuple[LearntTerms, LearntModel | None]:
    """Return the report, and the corrected model if its terms are to be used. Collective."""
    problem = runs.problem
    if named == []:
        return LearntTerms(f"No terms were asked for. {_ALONE}"), None
    if not isinstance(problem, FormProblem):
        return LearntTerms(f"The problem has no residual form to add terms to. {_ALONE}"), None
    indices = distinct_runs(runs)
    if named is None and len(indices) < 2:
        return LearntTerms(f"Terms need two different runs to be validated. {_ALONE}"), None
    try:
        training = TrainingRuns(problem, runs, indices)
        if not training.size_of(training.discrepancies) > _AGREE:
            but = "" if training.shifts is None else " but for their Dirichlet or initial values"
            verdict = f"The two models agree at the runs{but}, so no term is missing."
            return LearntTerms(verdict), None
        if named is None:
            *better, last = _fits(problem, training)
            exact, settings = runs.observation.likelihood is None, runs.settings
            threshold = settings.validation if exact else settings.validation_with_noise
            for fit in better:
                with suppress(ConvergenceError):
                    return _judged(problem, runs, fit, threshold)
            return _judged(problem, runs, last, threshold)
        fit = fit_terms(problem, training, Library(problem.weak_form, named), prune=False)
        report, model = _judged(problem, runs, fit, 1.0)
    except _FAILURES as error:
        return without_terms(error), None
    if model is None:
        warn(report.verdict)
    return report, model


def without_terms(error: Exception, terms: LearntTerms | None = None) -> LearntTerms:
    """Warn that the terms have failed, and return the report that says so."""
    verdict = f"Learning the missing terms failed. {str(error).rstrip('.')}. {_ALONE}"
    warn(verdict)
    return LearntTerms(verdict, (), terms.used, terms.held_out) if terms else LearntTerms(verdict)


def too_rough(terms: LearntTerms) -> LearntTerms:
    """Return the report for terms that passed validation, but give no better optimum."""
    verdict = (
        "No terms are used. They predict the runs only roughly, and either leave the optimum as "
        f"uncertain as before or move it further than the runs leave room for. {_ALONE}"
    )
    return LearntTerms(verdict, (), terms.used, terms.held_out)


def _fits(problem: FormProblem, training: TrainingRuns) -> list[TermFit]:
    """Return the fit with uniform coefficients, after one with fields if that predicts better."""
    weak, runs = problem.weak_form, training.runs
    candidates, settings = candidates_of(fields_of(weak, runs)), runs.settings
    if not any(each.uniform for each in candidates):
        raise ValueError("No candidate term can be made from this residual")
    uniform = fit_terms(problem, training, Library(weak, candidates), prune=True)
    if uniform.choice.final or uniform.choice.unexplained < settings.explained:
        return [uniform]
    degree = affordable_degree(weak, candidates, problem.state_space.global_size)
    try:
        varying = fit_terms(problem, training, Library(weak, candidates, degree), prune=True)
    except _FAILURES:
        return [uniform]
    assert uniform.ratio is not None and varying.ratio is not None
    needed = (
        settings.worth_fields * uniform.ratio
        if uniform.ratio < settings.validation
        else uniform.ratio
    )
    return [varying, uniform] if varying.ratio < needed else [uniform]


def _judged(
    problem: FormProblem, runs: Runs, fit: TermFit, threshold: float
) -> tuple[LearntTerms, LearntModel | None]:
    entries = fit.library.used(fit.choice.coefficients)
    terms = sorted((_described(fit, entry) for entry in entries), key=_relative_error)
    ratios = dict(zip(fit.runs.indices, fit.choice.ratios.tolist(), strict=False))
    report = LearntTerms("", held_out=tuple(map(ratios.get, range(len(runs.data)))))
    if not terms:
        return replace(report, verdict=f"No term explains the discrepancy. {_ALONE}"), None
    if fit.ratio is None:
        verdict = "The given terms are fitted to one run, so they are not validated."
    else:
        verdict = (
            f"With the terms, a run is predicted from the others with {fit.ratio:.2g} times the "
            "error without them."
        )
    if fit.ratio is not None and not fit.ratio < threshold:
        verdict = f"No terms are used. {verdict} That is not below {threshold:g}. {_ALONE}"
        return replace(report, verdict=verdict, rejected=tuple(terms)), None
    if fit.runs.shifts is not None:
        verdict += " The Dirichlet or initial values differ too, and are those of the best run."
    model, weak = LearntModel(problem, runs, fit), problem.weak_form
    residual = weak.for_user(weak.residual + model.terms.form)
    time = weak.clock.symbol if weak.clock else None
    return replace(report, verdict=verdict, used=tuple(terms), residual=residual, time=time), model


def _described(fit: TermFit, entry: Entry) -> LearntTerm:
    name, formula = entry.candidate.name, entry.candidate.formula
    values = fit.choice.coefficients[entry.columns]
    covariance = fit.choice.covariance[entry.columns, entry.columns]
    if isinstance(entry.term, TimedTerm):
        rms = float(np.linalg.norm(values))
        std = float(np.sqrt(abs(values @ covariance @ values))) / rms
        return LearntTerm(f"{name}, varying in time", formula, rms, std, True)
    if not isinstance(entry.term, VaryingTerm):
        return LearntTerm(name, formula, float(values[0]), float(np.sqrt(abs(covariance[0, 0]))))
    space, column = entry.term.field.space, entry.term.values(values)
    changes = entry.term.changes(values, np.eye(len(values)))
    norm, root_volume = space.norms(np.hstack([column, np.ones(column.shape)]))
    slopes = inner(space.comm, changes, space.mass(column))[:, 0] / (norm * root_volume)
    std, field = float(np.sqrt(abs(slopes @ covariance @ slopes))), space.unpack(column[:, 0])
    name += f", varying along {entry.along}" if entry.along else ", varying"
    return LearntTerm(name, formula, float(norm / root_volume), std, True, field)


def _relative_error(term: LearntTerm) -> float:
    return term.std / abs(term.coefficient)
