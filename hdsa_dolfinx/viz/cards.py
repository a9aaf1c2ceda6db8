"""What results show of themselves in a notebook. The package imports this to register it."""

from typing import Any

from hdsa_dolfinx._core.shown import Shown, ShownUpdate, figure_of, html_of
from hdsa_dolfinx.io.archive.answer import Looped, basis_of, records_of
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate
from hdsa_dolfinx.io.archive.study import Study
from hdsa_dolfinx.posterior.optima.sampling import SampledOptima
from hdsa_dolfinx.posterior.report import Diagnosis
from hdsa_dolfinx.posterior.terms.report import LearntTerms
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.sensors.fit import SensorFit
from hdsa_dolfinx.problems.verification import DerivativeReport
from hdsa_dolfinx.viz import tables
from hdsa_dolfinx.viz.tables import Table


@figure_of.register(ShownUpdate)
def _figure(update: Any, references: Any, **options: Any) -> Any:
    # This loads matplotlib.
    from hdsa_dolfinx.viz.study import plot_update

    return plot_update(update, references, **options)


@html_of.register(Shown)
def _card(result: object) -> str:
    """Return a result's tables, from numbers that every rank already holds."""
    # Jupyter would read dollar signs in a user's names as mathematics.
    blocks = "".join(f"<div>{table.html()}</div>" for table in _tables(result))
    return f'<div class="tex2jax_ignore mathjax_ignore">{blocks}</div>'


def _tables(result: object) -> list[Table]:
    match result:
        case OptimumUpdate() | SavedUpdate():
            numbers = tables.key_numbers(result.data, basis_of(result), result.expected_gap)
            return [numbers] + ([] if result.terms is None else _tables(result.terms))
        case LearntTerms():
            return [tables.terms_table(result)]
        case SensorFit():
            return [tables.readings_table(result)]
        case Diagnosis():
            return [tables.trust_table(result)]
        case Hyperparameters():
            return [tables.values_table(result)]
        case DerivativeReport():
            return [_derivatives(result)]
        case SampledOptima():
            return [_sampled(result)]
        case Study():
            stages = (result.update, result.hyperparameters)
            saved = [table for stage in stages if stage is not None for table in _tables(stage)]
            return [Table(repr(result), note=repr(result.data)), *saved]
        case Looped():
            history = tables.history_table(records_of(result), result.converged)
            return [history, *_tables(result.update)]
    return [Table(repr(result))]


def _derivatives(report: DerivativeReport) -> Table:
    rows = [
        (name, "not checked", "")
        if error is None
        else (name, f"{error:.1e}", "wrong" if name in report.wrong else "ok")
        for name, error in report.errors.items()
    ]
    return Table("Derivatives", rows, ("Derivative", "Relative error", "Verdict"))


def _sampled(optima: SampledOptima) -> Table:
    rows = [("Found", str(len(optima.indices))), ("Failed", str(len(optima.failures)))]
    rows += [(f"Sample {index}", reason) for index, reason in optima.failures.items()]
    return Table("Sampled optima", rows)
