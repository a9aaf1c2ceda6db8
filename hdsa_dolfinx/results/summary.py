"""The numbers of a study, for ``summary.json``."""

from typing import Any

from hdsa_dolfinx.io.archive.answer import Answer
from hdsa_dolfinx.io.archive.history import plain_history
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate
from hdsa_dolfinx.io.archive.study import Study
from hdsa_dolfinx.posterior.terms.report import as_plain
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.spaces.base import Space

# New entries do not change it, since a reader of the older ones is not affected.
FORMAT_VERSION = 1


def summarize(
    study: Study, update: OptimumUpdate | SavedUpdate | None, survey: Survey | None
) -> dict[str, Any]:
    """Return the summary. Norms have an entry per component. Collective."""
    data, hyper = study.data, study.hyperparameters
    states, controls = data.state_space, data.control_space
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "ranks": data.comm.size,
        "state": _describe(states, data.state_names),
        "control": _describe(controls, data.control_names),
        "data": {
            "runs": len(data),
            "centered": bool(data.center),
            "mean": data.mean,
            "norms": states.component_norms(data.discrepancies.array).T,
        },
        "prior": "paper" if isinstance(study.prior, DiscrepancyPrior) else "response",
        "hyperparameters": {} if hyper is None else hyper.to_dict(),
        "origins": {} if hyper is None else _origins(hyper),
    }
    if (posterior := study.posterior) is not None:
        misfit = posterior.data.discrepancies.array - posterior.expected(data.controls.array)
        summary["posterior"] = {"misfit_norms": states.component_norms(misfit).T}
    if update is not None:
        mean, std = (controls.pack([value], "update") for value in (update.mean, update.std()))
        summary["update"] = {
            "method": update.method,
            "rank": update.rank,
            "hessian_eigenvalues": update.hessian_eigenvalues,
            "low_fidelity_optimum_norm": controls.component_norms(data.optimum)[:, 0],
            "change_norm": controls.component_norms(mean - data.optimum)[:, 0],
            "std_norm": controls.component_norms(std)[:, 0],
            "expected_gap": update.expected_gap,
            "terms": None if update.terms is None else as_plain(update.terms),
            "noise": update.noise,
            "odd_sensors": update.readings and update.readings.odd,
        }
    if survey is not None:
        modes = len(survey.mode_values)
        summary["survey"] = {"samples": len(survey), "modes": modes, "capped": survey.capped}
    return summary


def summarize_answer(answer: Answer) -> dict[str, Any]:
    """Return a loop's history, if the update has one."""
    return {"history": plain_history(answer.history)} if answer.history else {}


def _origins(hyper: Hyperparameters) -> dict[str, Any]:
    return {
        label: {"source": origin.source, "standard_error": origin.standard_error}
        for name, value in hyper.to_dict().items()
        for label, origin in hyper.provenance.entries(name, value)
    }


def _describe(space: Space, names: tuple[str, ...]) -> dict[str, Any]:
    return {"components": names, "unknowns": space.global_size, "times": space.times}
