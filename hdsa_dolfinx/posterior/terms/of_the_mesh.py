"""The problem with the holes and the materials of the expensive model's mesh."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import logger
from hdsa_dolfinx.interpolation.geometry import Geometry
from hdsa_dolfinx.linalg.blocks import column_maxima
from hdsa_dolfinx.posterior.terms.families.catalogue import candidates_of
from hdsa_dolfinx.posterior.terms.families.field import Field, fields_of
from hdsa_dolfinx.posterior.terms.families.geometry import OfTheMesh, held, on_cells
from hdsa_dolfinx.posterior.terms.fit import fit_terms
from hdsa_dolfinx.posterior.terms.learnt import Learnt, with_residual
from hdsa_dolfinx.posterior.terms.library import Library
from hdsa_dolfinx.posterior.terms.report import LearntTerm, LearntTerms
from hdsa_dolfinx.posterior.terms.training import TrainingRuns
from hdsa_dolfinx.problems.forms.symbolic import joined, scaled
from hdsa_dolfinx.problems.forms.weak_form import FormProblem

# What is left of the flux in a hole, so that the state there is a smooth extension.
_VOID = 1e-4
# A cell that lacks less than this share is cut only by the chord of a curved wall.
_CHORD = 0.1
# Once the terms leave less than this share, no other reading of the holes is tried.
_SETTLED = 0.2

type Variant = tuple[FormProblem, LearntTerm | None]


def from_the_mesh(plain: Learnt, training: TrainingRuns) -> Learnt:
    """Return the model that fits best, if it beats the plain one. Collective.

    The mesh is a fact, and leaves few coefficients open, so it is used from the first run on.
    """
    runs, problem = plain.runs, training.problem
    assert runs.data.geometry is not None
    best, whole = replace(plain, doubt=1.0), training.size_of(training.discrepancies)
    for model, holes in _variants(problem, fields_of(problem.weak_form, runs), runs.data.geometry):
        with suppress(ConvergenceError):
            found, own = plain, training
            if holes is not None:
                own = training.for_model(model)
                found = Learnt(own.runs, with_residual(LearntTerms("", (holes,)), model), model)
            found = _with_materials(found, own)
            left = _left(found, own) / whole
            if found.report.used and left < best.doubt:
                verdict = f"The expensive mesh's terms leave {left:.1%} of the discrepancy."
                best = replace(found.saying(verdict), simpler=plain, doubt=left)
        if best.doubt < _SETTLED:
            break
    return best if best.report.used else plain


def _with_materials(base: Learnt, training: TrainingRuns) -> Learnt:
    """Fit the coefficients to all the runs, or if that does not hold up, to the best one alone."""
    weak, settings = training.problem.weak_form, base.runs.settings
    candidates = candidates_of(fields_of(weak, base.runs), (OfTheMesh(first=True),))
    for count in sorted({len(training.indices), 1}, reverse=True) if candidates else ():
        try:
            some = TrainingRuns(training.problem, training.runs, training.indices[:count])
            fit = fit_terms(some, Library(weak, candidates), prune=True)
            found = base.with_fit(fit) if fit.choice.coefficients.any() else base
        except ConvergenceError as error:
            logger.info("The terms of the expensive model's mesh could not be fitted: %s", error)
            continue
        left = _left(found, training) / training.size_of(training.discrepancies)
        if left < settings.mesh_validation or (fit.ratio or 1.0) < settings.validation:
            return found
    return base


def _left(learnt: Learnt, training: TrainingRuns) -> float:
    return training.size_of(learnt.runs.data.discrepancies.array[:, training.indices])


def _variants(problem: FormProblem, fields: list[Field], geometry: Geometry) -> Iterator[Variant]:
    """Yield the problem with free walls around its holes, and then with held ones. Collective.

    The mesh does not say which they are: a cut-out, or an obstacle or a cooled pipe.
    """
    solid = geometry.solid
    if column_maxima(geometry.cells.comm, 1 - solid)[0] <= _CHORD:
        yield problem, None
        return
    weight, share = on_cells(geometry, np.maximum(solid, _VOID)), on_cells(geometry, np.sign(solid))
    added, whole, penalties = [], [], []
    for field in fields:
        equation, residual = field.equation, problem.weak_form.residual
        own = equation.mesh is geometry.cells.V.mesh
        # A source in a hole would meet next to no flux there. A constraint must go on holding.
        w, p = (weight, 1 if field.is_multiplier else share) if own else (1, 1)
        added.append(equation.retested(residual, lambda v: (w * p - 1) * v, lambda d: (w - 1) * d))  # noqa: B023
        whole.append(equation.retested(residual, lambda v: w * (p * v), lambda d: w * d))  # noqa: B023
        if own:
            whole.append(_cut_sources(field, geometry, weight))
            added.append(whole[-1])
        penalties.append(
            scaled(held(field), on_cells(geometry, 1 - solid)) if own else ufl.Form([])
        )
    term = LearntTerm(
        "holes with free walls", "(solid share - 1) × the residual", 1.0, 0.0, True, firm=True
    )
    yield problem.with_terms(joined(added)).read_as(joined(whole)), term
    if not (penalty := joined(penalties)).empty():
        term = LearntTerm(
            "holes with held walls", "(1 - solid share) × a penalty", 1.0, 0.0, True, firm=True
        )
        yield problem.with_terms(penalty).read_as(problem.weak_form.residual + penalty), term


def _cut_sources(field: Field, geometry: Geometry, weight: fem.Function) -> ufl.Form:
    """Return what the sources gain when they act in just the solid part of a cut cell.

    With the cell's share alone, the optimiser would misplace a distributed control at the walls.
    """
    cells, pieces, solid = (
        geometry.cells.V.dofmap.list,
        geometry.pieces.V.dofmap.list,
        geometry.solid,
    )
    detail, count = np.empty(geometry.pieces.size), geometry.cells.size
    share = solid[cells[:count, 0]]
    detail[pieces[:count]] = (geometry.moments[pieces[:count], 0] - share) / np.maximum(
        share, _VOID
    )
    sources = [form for kind, form in field.equation.sources.items() if kind in ("control", "load")]
    integrals = scaled(joined(sources), weight * geometry.pieces.unpack(detail)).integrals()
    degrees = (each.metadata().get("quadrature_degree", 2) + 2 for each in integrals)
    return ufl.Form(
        [
            i.reconstruct(metadata={"quadrature_degree": d})
            for i, d in zip(integrals, degrees, strict=True)
        ]
    )
