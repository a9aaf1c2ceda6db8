"""A fit in the user's terms."""

from dataclasses import replace

import numpy as np

from hdsa_dolfinx.linalg.blocks import inner
from hdsa_dolfinx.posterior.terms.fit import TermFit
from hdsa_dolfinx.posterior.terms.library import Entry
from hdsa_dolfinx.posterior.terms.report import LearntTerm, LearntTerms
from hdsa_dolfinx.problems.forms.perturbation import TimedTerm, VaryingTerm

# A term is firm if the other fits that predict about as well differ in it by less than this share.
_FIRM = 0.1


def report_of(fit: TermFit) -> LearntTerms:
    """Return the terms, the most certain first, with no verdict. Collective."""
    entries = fit.library.used(fit.choice.coefficients)
    terms = [replace(_described(fit, entry), firm=_is_firm(fit, entry)) for entry in entries]
    terms.sort(key=lambda term: term.std / abs(term.coefficient))
    ratios = dict(zip(fit.runs.indices, fit.choice.ratios.tolist(), strict=False))
    held_out = tuple(map(ratios.get, range(len(fit.runs.runs.data))))
    return LearntTerms("", tuple(terms), held_out=held_out)


def _is_firm(fit: TermFit, entry: Entry) -> bool:
    choice = fit.choice
    doubt, size = (
        np.linalg.norm(c[entry.columns]) for c in (choice.deviations, choice.coefficients)
    )
    return fit.ratio is not None and bool(doubt < _FIRM * size)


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
    if entry.candidate.modes is None:
        name += f", varying along {entry.along}" if entry.along else ", varying"
    return LearntTerm(name, formula, float(norm / root_volume), std, True, field)
