"""One HTML file with a study's results, which needs no server, no script and no network."""

import base64
import importlib.metadata
import platform
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import dolfinx
from petsc4py import PETSc

from hdsa_dolfinx.io.archive.answer import Answer
from hdsa_dolfinx.io.archive.study import Study
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.viz import tables
from hdsa_dolfinx.viz.tables import Table, as_text

FILE_NAME = "report.html"
_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { max-width: 74em; margin: 2em auto; padding: 0 1em; color: #202124; }
body { font: 15px/1.45 system-ui, sans-serif; overflow-wrap: break-word; }
h2 { margin-top: 1.6em; border-bottom: 1px solid #d9dde3; font-size: 1.2em; }
table { border-collapse: collapse; }
th, td { padding: 0.25em 1.4em 0.25em 0; vertical-align: top; }
th { border-bottom: 1px solid #d9dde3; }
img { display: block; max-width: 100%; margin: 1em 0; }
.warning { padding: 0.5em 0.8em; background: #fdf0d5; border-radius: 5px; }
</style>
"""
_OF_THE_SURVEY = ("state_view", "control_view", "time_view")
_NOT_USED = "These are for the paper's prior, which this result does not use."


def write_report(
    folder: Path,
    title: str,
    study: Study,
    answer: Answer | None,
    survey: Survey | None,
    pictures: Mapping[str, Sequence[Path]],
) -> None:
    """Write ``report.html`` from one rank, with the pictures of each kind inside it."""
    parts = [f"{_HEAD}<title>{as_text(title)}</title>", f"<h1>{as_text(title)}</h1>"]
    for table, kinds in _sections(study, answer, survey):
        images = [_image(path) for kind in kinds for path in pictures.get(kind, ())]
        if images or table.rows or table.note or table.warnings:
            parts += [table.html("h2"), *images]
    (folder / FILE_NAME).write_text("\n".join([*parts, "</html>\n"]), encoding="utf-8")


def _sections(
    study: Study, answer: Answer | None, survey: Survey | None
) -> Iterator[tuple[Table, Sequence[str]]]:
    if answer is not None:
        yield (
            tables.key_numbers(answer.data, answer.basis, answer.expected_gap),
            ["shape", "update"],
        )
        yield tables.trust_table(answer.diagnosis), []
        if answer.terms is not None:
            yield tables.terms_table(answer.terms), []
        if answer.readings is not None:
            yield tables.readings_table(answer.readings), ["readings"]
        if answer.history:
            yield tables.history_table(answer.history, answer.converged), ["history"]
        yield tables.held_out_table(answer), []
    yield Table("The fit"), ["fit"]
    yield Table("The runs"), ["controls", "data"]
    yield Table("The Hessian"), ["spectrum"]
    yield Table("The prior"), ["prior_samples"]
    if (hyper := study.hyperparameters) is not None:
        used = isinstance(study.prior, DiscrepancyPrior) or (answer and answer.expected_gap is None)
        yield tables.values_table(hyper, note="" if used else _NOT_USED), []
    if survey is not None:
        title, note = "The survey of the paper's prior", "It was made with values of its own."
        same = survey.hyperparameters == hyper
        yield (
            Table(title) if same else tables.values_table(survey.hyperparameters, title, note),
            _OF_THE_SURVEY,
        )
    yield _versions(study.data.comm.size), []


def _image(path: Path) -> str:
    encoded = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{as_text(path.stem)}" src="data:image/png;base64,{encoded}">'


def _versions(ranks: int) -> Table:
    rows = [
        ("hdsa_dolfinx", sys.modules["hdsa_dolfinx"].__version__),
        ("DOLFINx", dolfinx.__version__),
        ("PETSc", ".".join(map(str, PETSc.Sys.getVersion()))),
        ("NumPy", importlib.metadata.version("numpy")),
        ("Python", platform.python_version()),
        ("MPI ranks", str(ranks)),
    ]
    return Table("Versions", rows)
