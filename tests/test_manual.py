"""The manual's code runs."""

import doctest
import re
from pathlib import Path

import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx import examples
from support.quadratic import DenseStudy

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.serial
@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), namespace)
    assert "hdsa" in namespace


@pytest.mark.serial
def test_each_name_of_the_main_job_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main_job = (ROOT / "docs/reference.md").read_text("utf-8").split("\n## ")[1]
    names = re.findall(r"^::: .*\.(\w+)$", main_job, re.M)
    assert "correct_optimum" in names
    namespace = {}
    for name in [*names, "CorrectionSettings"]:
        text = getattr(hdsa, name).__doc__
        example = doctest.DocTestParser().get_doctest(text, namespace, name, None, 0)
        failed, attempted = doctest.DocTestRunner(verbose=False).run(example, clear_globs=False)
        assert attempted > 0, f"{name} has no example"
        assert failed == 0, f"The example of {name} fails"
        namespace = example.globs


def test_the_reference_lists_every_export():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs/reference.md").read_text("utf-8"), re.M)
    exported = {*hdsa.__all__, *hdsa.viz.__all__, *examples.__all__, "Space", "Linearization"}
    assert set(listed) == exported - {"viz"}


def test_objects_offer_only_what_is_documented(comm):
    study = DenseStudy(comm)
    posterior, reference = study.prior.calibrate(), (ROOT / "docs/reference.md").read_text("utf-8")
    matern = hdsa.MaternCovariance(study.state.value.function_space, 1.0, 0.1)
    update = hdsa.update_optimum(study.problem, posterior)
    for thing in (study.data, study.prior, posterior, matern, update):
        kind = type(thing)
        members = re.search(rf"\.{kind.__name__}\n.*\[(.*)\]", reference)[1].split(", ")
        described = {
            *members,
            *re.findall(r"^ {8}(\w+):", kind.__doc__, re.M),
            "data",
            "hyperparameters",
        }
        assert set(members) <= {name for name in dir(thing) if name[0] != "_"} <= described
