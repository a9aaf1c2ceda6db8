"""The numbers and words of a result, for notebooks, the report and the explorer alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest

from hdsa_dolfinx._core.progress import duration
from hdsa_dolfinx._core.shown import brief, counted
from hdsa_dolfinx._core.text import printable
from hdsa_dolfinx.io.archive.answer import Answer
from hdsa_dolfinx.io.archive.history import Record
from hdsa_dolfinx.posterior.report import Diagnosis, left_out_errors, percent
from hdsa_dolfinx.posterior.terms.report import LearntTerm, LearntTerms, with_uncertainty
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.sensors.fit import SensorFit, rows_of, warnings_of

_MEANINGS = {
    "Predicted gain": "The median fall of the objective from the first run to the answer.",
    "Gain at mean δ": "The same fall if δ had no uncertainty. It can lie outside that interval.",
    "Data over prior": "The runs against what the prior expects. About 1 is right.",
    "Leave one out": "Each run, predicted from the others.",
    "Step": "The distance from the first run to the answer.",
    "Band": "The answer's uncertainty, in the norm of the step. At a point, σ can be larger.",
    "Unexplored share": "The part of the step in directions that no run has tried.",
    "Projected share": "The part of the step that the projected Hessian holds.",
    "Linear share": "The part of the possible gain that the linear update reaches.",
}
_NOT_RECORDED = (
    "The folder lacks some objectives, which take the problem to compute. To add them and the "
    "answer, call hdsa.HighFidelityLoop(problem, directory=...).result(). It starts no new run."
)
_FIRM = (
    "A term is firm if every fit that predicts about as well has it. Any other is a stand-in: "
    "it helps to predict, but the missing physics may be something else."
)
# A cell up to this long stays on one line, so that no number breaks at its minus sign.
_UNBROKEN = 28
_MOST_SENSORS = 32


@dataclass(frozen=True)
class Table:
    """Plain text, which is escaped wherever it is shown.

    Attributes:
        title: What it is about.
        rows: Its cells.
        header: The names of the columns, if they have any.
        note: A sentence above it.
        warnings: Sentences that must stand out.
    """

    title: str
    rows: Sequence[Sequence[str]] = ()
    header: Sequence[str] = ()
    note: str = ""
    warnings: Sequence[str] = ()

    def html(self, heading: str = "strong") -> str:
        """Return it as HTML that needs no style sheet."""
        parts = [f"<{heading}>{as_text(self.title)}</{heading}>"]
        parts += [f"<p>{as_text(self.note)}</p>"] if self.note else []
        parts += [f'<p class="warning"><b>Warning:</b> {as_text(w)}</p>' for w in self.warnings]
        if self.rows:
            head = f"<thead>{_row('th', self.header)}</thead>" if self.header else ""
            body = "".join(_row("td", row) for row in self.rows)
            parts.append(f"<table>{head}<tbody>{body}</tbody></table>")
        return "\n".join(parts)


def as_text(words: str) -> str:
    """Escape words for HTML."""
    return escape(printable(words))


def _row(tag: str, cells: Sequence[str]) -> str:
    def cell(text: str) -> str:
        style = "text-align: left" + "; white-space: nowrap" * (len(text) <= _UNBROKEN)
        return f'<{tag} style="{style}">{as_text(text)}</{tag}>'

    return f"<tr>{''.join(map(cell, cells))}</tr>"


def key_numbers(data: DiscrepancyData, basis: str, expected_gap: float | None) -> Table:
    """Return what an update rests on, and how good it is expected to be."""
    rows = [("Rests on", f"{counted(len(data), 'high-fidelity run')}, with {basis}")]
    if expected_gap is not None:
        rows.append(("Expected gap", f"{expected_gap:.3g} above the true optimum's objective"))
    for kind, space, names in (
        ("Control", data.control_space, data.control_names),
        ("State", data.state_space, data.state_names),
    ):
        rows.append((kind, f"{', '.join(names)}: {counted(space.global_size, 'unknown')}"))
    return Table("The updated optimum", rows)


def interval(term: LearntTerm) -> tuple[float, float]:
    """Return the central 95% of a term's coefficient."""
    return term.coefficient - 1.96 * term.std, term.coefficient + 1.96 * term.std


def _interval_text(term: LearntTerm) -> str:
    """Write enough digits to tell the ends apart."""
    ratio = abs(term.coefficient) / term.std if term.std else 1.0
    digits = 2 + round(math.log10(min(max(ratio, 1.0), 1e10)))
    return "[{:.{n}g}, {:.{n}g}]".format(*interval(term), n=digits)


def terms_table(terms: LearntTerms) -> Table:
    """Return each term that was fitted, whether it passed validation, and whether it is firm."""
    validated = any(ratio is not None for ratio in terms.held_out)
    rows = []
    for fitted, verdict in (
        (terms.used, "passed" if validated else "used, not validated"),
        (terms.rejected, "failed, not used"),
    ):
        for term in fitted:
            value = with_uncertainty(term.coefficient, term.std) + " (rms)" * term.varies
            rows.append((term.name, term.formula, value, _interval_text(term), verdict))
    header = ("Term", "Multiplies", "Coefficient", "95% interval", "Validation")
    if all(term.firm is None for term in terms.used):
        return Table("Learnt terms", rows, header, terms.verdict)
    kinds = zip_longest(rows, map(standing, terms.used), fillvalue="–")
    marked = [(*row, kind) for row, kind in kinds]
    return Table("Learnt terms", marked, (*header, "Standing"), f"{terms.verdict} {_FIRM}")


def standing(term: LearntTerm) -> str:
    """Say whether a term in use is firm. Files of earlier releases do not tell."""
    return {True: "firm", False: "stand-in", None: "used"}[term.firm]


def held_out_table(answer: Answer) -> Table:
    """Return the errors of predicting each run from the others."""
    terms, trust = answer.terms, answer.diagnosis
    columns: dict[str, list[str]] = {}
    if terms is not None and any(ratio is not None for ratio in terms.held_out):
        columns["With the terms, over without"] = [_number(r, ".2g") for r in terms.held_out]
    if trust is not None and trust.leave_one_out_ratios:
        errors, of = left_out_errors(trust)
        columns[f"Relative to {of}"] = [percent(error) for error in errors]
        columns["Over the expected error"] = [f"{r:.2g}" for r in trust.leave_one_out_ratios]
    runs = zip(answer.run_numbers, zip(*columns.values(), strict=True), strict=False)
    note = "The error of predicting each run from the others."
    missing = "There are none. They take two runs with learnt terms, and otherwise three."
    rows = [(str(run), *cells) for run, cells in runs]
    return Table("Held-out errors", rows, ("Run", *columns), note if rows else missing)


def readings_table(fit: SensorFit) -> Table:
    """Return how well the other sensors predict each one. Of many, the worst are listed."""
    rows, note = rows_of(fit), "The error of predicting each sensor from the others, over all runs."
    if len(rows) > _MOST_SENSORS:
        rows = sorted(rows, key=lambda row: -float(row[3].replace("–", "0")))[:_MOST_SENSORS]
        note += f" These are the worst of {len(fit.names):,}."
    return Table("Readings", rows, ("Sensor", "Noise", "Error", "In σ"), note, warnings_of(fit))


def trust_table(trust: Diagnosis | None) -> Table:
    """Return the trust report, with what each number means."""
    if trust is None:
        note = "There is none. write_results makes it for a calibrated update that has its problem."
        return Table("Trust report", note=note)
    rows = [(name, text, _MEANINGS.get(name, "")) for name, text in trust._rows()]
    note = "" if trust.warnings else "No warnings."
    return Table("Trust report", rows, ("Check", "Result", "Meaning"), note, trust.warnings)


def history_table(history: Sequence[Record], converged: bool | None = None) -> Table:
    """Return a row for each run of a loop."""
    rows = [
        (
            f"{number}{' (best)' * run.best}",
            "failed" if run.objective is None else _number(run.objective, ".8g"),
            _number(run.expected_gap, ".2g"),
            "–" if run.seconds is None else duration(run.seconds),
        )
        for number, run in enumerate(history, 1)
    ]
    note = {None: "", True: "The loop has converged.", False: "The loop has not converged."}
    header = ("Run", "True objective", "Expected gap", "Time of the model")
    unknown = any(run.objective is not None and math.isnan(run.objective) for run in history)
    return Table("History", rows, header, _NOT_RECORDED if unknown else note[converged])


def values_table(hyper: Hyperparameters, title: str = "Hyper-parameters", note: str = "") -> Table:
    """Return the hyper-parameters that are set, and where each came from."""
    rows = [
        (name, brief(value), _sources(hyper, name, value))
        for name, value in hyper.to_dict().items()
    ]
    return Table(title, rows, ("Name", "Value", "Origin"), note)


def _sources(hyper: Hyperparameters, name: str, value: object) -> str:
    return ", ".join(dict.fromkeys(o.source for _, o in hyper.provenance.entries(name, value)))


def _number(value: float | None, style: str) -> str:
    return "–" if value is None or math.isnan(value) else format(value, style)
