"""Drives the explorer in Chromium. Set HDSA_SCREENSHOTS to a folder to keep pictures of it."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from mpi4py import MPI

import matplotlib.image
import nbformat
import numpy as np
import pytest
from dolfinx import fem
from playwright.sync_api import expect

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from hdsa_dolfinx.io.archive.answer import save_answer
from hdsa_dolfinx.io.archive.survey import save_survey
from hdsa_dolfinx.prior.survey.parts import StateDraws
from hdsa_dolfinx.viz.explorer.launch import explore
from support.answers import ensembles_update, loop_with_a_failed_run, made_up_answer, papers_update
from support.browser import chromium, label_faults
from support.client import ENVIRONMENT, PATIENCE, printed_address, running, token
from support.meshes import unit_mesh
from support.studies import NAMES, small_prior, wave

pytestmark = pytest.mark.serial

LAPTOP, NARROW = {"width": 1280, "height": 720}, {"width": 480, "height": 800}
expect.set_options(timeout=1000 * PATIENCE)
PIXEL_OF_THE_HIGHEST_POINT = """(plot) => {
    const {x, y} = plot._fullData[0], {xaxis, yaxis} = plot._fullLayout;
    const top = y.indexOf(Math.max(...y.filter(Number.isFinite)));
    return {x: xaxis._offset + xaxis.d2p(x[top]) - 1, y: yaxis._offset + yaxis.d2p(y[top])};
}"""
LIVE_UPDATE = """from mpi4py import MPI
from support.answers import ensembles_update
live = hdsa.explore(update := ensembles_update(MPI.COMM_SELF))"""
SLOW_STAGE = """import os, time
with hdsa._core.progress.stage("Waiting"):
    while not os.path.exists("go"):
        time.sleep(0.1)
update"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def saved(browser, tmp_path_factory):
    """A folder with a 2D survey and a transient one of three components, and those surveys."""
    folder = tmp_path_factory.mktemp("surveys")
    surveys = {kind: small_prior(MPI.COMM_SELF, kind, 8).survey(8) for kind in ("field", "coupled")}
    for kind, survey in surveys.items():
        save_survey(folder / kind, survey)
    V = fem.functionspace(unit_mesh(MPI.COMM_SELF, "tetrahedron", 3), ("P", 1))
    solid = hdsa.DiscrepancyData([wave(V, 3), wave(V, 5)], [wave(V, 2), wave(V, 4)])
    save_answer(folder / "solid", made_up_answer(solid))
    save_answer(folder / "transient", made_up_answer(surveys["coupled"].data))
    save_answer(folder / "line", made_up_answer(small_prior(MPI.COMM_SELF, "field in time").data))
    return folder, surveys


@pytest.fixture
def page(browser):
    """A page that must talk to one port only, send no key that Jupyter logs, and raise no error."""
    page, hosts, errors = browser.new_page(viewport=LAPTOP), set(), []
    page.set_default_timeout(1000 * PATIENCE)
    for event in ("request", "websocket"):
        page.on(event, lambda sent: hosts.add(urlsplit(sent.url).netloc))
    page.on(
        "request", lambda sent: "secret=" in f"{sent.url} {sent.headers}" and errors.append(sent)
    )
    page.on("pageerror", lambda error: "trame" in (error.stack or "") and errors.append(error))
    yield page
    page.close()
    assert len(hosts - {""}) == 1 and not errors


@contextmanager
def opened(page, shown):
    explorer = explore(shown, block=False)
    try:
        page.goto(explorer.url)
        yield explorer
    finally:
        explorer.close()


@contextmanager
def command_on(page, *arguments):
    command = [sys.executable, "-m", "hdsa_dolfinx", "explore", *arguments]
    with running(command, stdout=subprocess.PIPE) as process:
        page.goto(printed_address(process))
        yield process


def eventually(look):
    deadline = time.monotonic() + PATIENCE
    while (found := look()) is None:
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


def new_field(frame, old=0.0, slot=0):
    """Wait until a panel shows a field in colour that differs from ``old``."""

    def look():
        png = frame.locator(f"#panel{slot} .field").screenshot()
        image = matplotlib.image.imread(io.BytesIO(png))
        if np.shape(old) not in ((), image.shape):
            return image
        coloured = np.mean(np.ptp(image[..., :3], axis=2) > 0.1) > 0.02
        return image if coloured and np.mean(np.abs(image - old) > 0.1) > 0.02 else None

    return eventually(look)


def click_the_highest_point(frame, largest):
    plot = frame.locator("#chart .js-plotly-plot")
    drawn = "(plot) => Math.max(...(plot._fullData?.[0].y ?? []).filter(Number.isFinite))"
    eventually(lambda: plot.evaluate(drawn) == pytest.approx(largest) or None)
    position = plot.evaluate(PIXEL_OF_THE_HIGHEST_POINT)
    plot.hover(position=position, force=True)
    expect(plot.locator(".hovertext")).to_be_visible()
    plot.click(position=position, force=True)
    expect(frame.locator("#selection")).to_contain_text(f"{largest:.4g}")


def enter(frame, name, text):
    frame.locator(f"#{name}").fill(text)
    frame.locator(f"#{name}").press("Enter")


def inspect(frame):
    """Wait until no label is cut off or overlaps another, as one may while a chart is resized."""
    deadline = time.monotonic() + PATIENCE / 6
    while (faults := label_faults(frame)) and time.monotonic() < deadline:
        time.sleep(0.2)
    if folder := os.environ.get("HDSA_SCREENSHOTS"):
        frame.locator("body").page.screenshot(path=Path(folder, f"{time.monotonic_ns()}.png"))
    assert not faults
    # Vue leaves a misspelt component in the page, where it does nothing.
    assert frame.locator("#app :not(:defined)").count() == 0


def new_curve(frame, old=None):
    """Wait until the chart's last curve differs from ``old``."""
    plot = frame.locator("#chart .js-plotly-plot")
    drawn = "(plot) => plot._fullData?.at(-1).y.join()"
    return eventually(lambda: curve if (curve := plot.evaluate(drawn)) != old else None)


def export(page, frame):
    inspect(frame)
    with page.expect_download() as download:
        frame.locator("#export").click()
    assert download.value.suggested_filename == "hyperparameters.toml"
    return hdsa.Hyperparameters.load(download.value.path())


def drive_field(page, frame, survey):
    """Click in the state and control views, change α_z, and export."""
    median = new_field(frame)
    click_the_highest_point(frame, survey.state_maxima.max())
    new_field(frame, median)
    frame.locator("#alpha_z").fill("0.75")
    # A redraw in the middle of typing keeps the text.
    frame.locator("#view-control").dispatch_event("click")
    expect(frame.locator("#selection")).to_contain_text("mode")
    frame.locator("#alpha_z").press("Enter")
    click_the_highest_point(frame, survey.difference_maxima.max() / 2)
    expect(frame.locator("#panel1")).to_contain_text("Δz, mode 0")
    assert export(page, frame) == survey.hyperparameters.replace(alpha_z=0.75)


def drive_coupled(page, frame, survey):
    """Choose a component and a time, change that component's α_u, and export."""
    expect(frame.locator("#component option")).to_have_text(list(NAMES))
    first = new_field(frame)
    frame.locator("#component").select_option("1")
    frame.locator("#view-time").click()
    expect(frame.locator("#chart .ytitle")).to_contain_text(NAMES[1])
    expect(frame.locator("#panel0 .name")).to_have_text(NAMES[1])
    click_the_highest_point(frame, survey.time_norms[1].max())
    highest = new_field(frame, first)
    frame.locator("#step").fill("1")
    expect(frame.locator(".time")).to_have_text("0.2")
    new_field(frame, highest)
    frame.locator("#alpha_u-double").click()
    expect(frame.locator("#alpha_u")).to_have_value("4")
    assert export(page, frame).alpha_u == (1.0, 4.0, 1e12)
    assert frame.locator(".explorer img").count() == 0
    assert frame.locator("body").evaluate("() => window.hacked") is None


def drive_tables(frame):
    """Visit the terms, the history and the trust report of a made-up answer."""
    inspect(frame)
    frame.locator("#view-terms").click()
    expect(frame.locator("#chart .ytick")).to_have_text(list(NAMES[1:]))
    expect(frame.locator(".tables")).to_contain_text(re.compile(r"\[1\.8, 2\.2\]passed.*failed"))
    inspect(frame)
    frame.locator("#view-history").click()
    expect(frame.locator("#chart .y2title")).to_have_text("expected gap")
    expect(frame.locator(".tables")).to_contain_text("3 (best)")
    inspect(frame)
    frame.locator("#view-trust").click()
    expect(frame.locator(".tables")).to_contain_text("Held-out errors")
    assert frame.locator("body").evaluate("() => window.hacked") is None


def drive_fit(frame):
    """Look at the fit of a field in colour, for both runs."""
    inspect(frame)
    frame.locator("#view-fit").click()
    expect(frame.locator("figcaption")).to_contain_text(["Run 1", "Terms alone", "Prediction"])
    first = new_field(frame)
    frame.locator("#run").select_option("1")
    new_field(frame, first)


def drive_solid(frame):
    """Step through the samples of a 3D answer, and cut it another way."""
    expect(frame.locator("#panel4")).to_contain_text("Standard deviation")
    first = new_field(frame, slot=2)
    frame.locator("#draw").fill("1")
    second = new_field(frame, first, slot=2)
    frame.locator("#cut").select_option("z")
    new_field(frame, second, slot=2)
    frame.locator("#position").fill("25")
    expect(frame.locator("#place")).to_have_text("z = 0.25")
    expect(frame.locator("#panel2 .ticks")).to_have_text(
        frame.locator("#panel1 .ticks").text_content()
    )
    frame.locator("#reference").select_option("1")
    expect(frame.locator("#panel5")).to_contain_text("second")
    drive_fit(frame)
    drive_tables(frame)


def drive_transient(frame):
    """Look at a 2D answer with a transient state, at another time."""
    new_field(frame, slot=4)
    drive_fit(frame)
    frame.locator("#step").fill("0")
    expect(frame.locator(".time")).to_have_text("0")
    expect(frame.locator("#panel0 .ticks")).to_have_text("10.50−0.5−1")
    drive_tables(frame)


def drive_line(frame):
    """Drag the time of a 1D control, which follows before the slider is let go."""
    first, slider = new_curve(frame), frame.locator("#control-step")
    slider.evaluate(
        "(s) => [1, 0, 3].map((k) => s.dispatchEvent((s.value = k, new Event('input'))))"
    )
    expect(frame.locator(".time")).to_have_text(["0", "1"])
    new_curve(frame, first)
    inspect(frame)
    frame.locator("#view-fit").click()
    expect(frame.locator("#chart .legend")).to_contain_text("Terms alone")
    drive_tables(frame)


def drive_update(frame):
    """Change α_z of a 1D ensemble's update that has its problem, and look at one member's fit."""
    expect(frame.locator("#chart .legend")).to_contain_text("Updated optimum ± 2σ")
    frame.locator("#alpha_z-half").click()
    expect(frame.locator("#chart .legend")).to_contain_text("Before: optimum ± 2σ")
    expect(frame.locator("#headline")).to_contain_text("times as wide")
    inspect(frame)
    frame.locator("#view-fit").click()
    expect(frame.locator("#chart .ytitle")).to_have_text("mean u")
    mean = new_curve(frame)
    frame.locator("#member").select_option("1")
    new_curve(frame, mean)
    frame.locator("#view-trust").click()
    expect(frame.locator(".tables")).to_contain_text("Predicted gain")
    inspect(frame)


ANSWERS = {"line": drive_line, "transient": drive_transient, "solid": drive_solid}


@pytest.mark.parametrize(("kind", "drive"), ANSWERS.items(), ids=ANSWERS)
def test_a_folder_opens_on_its_answer(page, saved, kind, drive):
    with opened(page, saved[0] / kind):
        expect(page.locator("#view-answer")).to_have_attribute("aria-selected", "true")
        drive(page)


def test_a_changed_value_updates_the_answer(page):
    with opened(page, ensembles_update(MPI.COMM_SELF)) as explorer:
        drive_update(page)
    assert explorer.hyperparameters.alpha_z == 1.5


def test_the_page_follows_a_loop_and_surveys_on_request(page, tmp_path):
    example = steady_1d(MPI.COMM_SELF, cells=12)
    loop = hdsa.HighFidelityLoop(example.problem, directory=tmp_path, terms=None)
    loop.run(example.high_fidelity, 1)
    hdsa.write_results(tmp_path, loop.result(), pictures=False)
    with opened(page, tmp_path):
        page.locator("#view-history").click()
        expect(page.locator(".tables tbody tr")).to_have_count(1)
        result = loop.run(example.high_fidelity, 2)
        expect(page.locator(".tables")).to_contain_text(f"{result.history[1].objective:.8g}")
        expect(page.locator("#headline")).to_contain_text("from 2 runs")
        page.locator("#survey").click()
        expect(page.locator("#size")).to_contain_text("100 samples")


def test_the_command_with_a_2d_survey(page, saved):
    folder, surveys = saved
    with command_on(page, folder / "field") as command:
        expect(page.locator("#size")).to_be_visible()
        page.reload()
        drive_field(page, page, surveys["field"])
        page.locator("#beta_u").fill("0.051")
        page.locator("#done").click()
        chosen = re.compile(r"beta_u +0\.051.*alpha_z +0\.75", re.DOTALL)
        assert chosen.search(command.communicate(timeout=PATIENCE)[0])
        assert command.returncode == 0
    expect(page.locator("#farewell")).to_contain_text(chosen)
    assert "Connection closed" not in page.inner_text("body")
    with page.expect_download() as download:
        page.locator("#farewell a").click()
    exported = hdsa.Hyperparameters.load(download.value.path())
    assert (exported.alpha_z, exported.beta_u) == (0.75, 0.051)


def test_export_waits_for_what_was_typed_and_stops_at_a_refused_value(page, saved, monkeypatch):
    release, draw, downloads = threading.Event(), StateDraws.draw, []
    monkeypatch.setattr(StateDraws, "draw", lambda *a: release.wait(PATIENCE) and draw(*a))
    page.on("download", lambda download: downloads.append(download))
    with opened(page, saved[1]["field"]):
        page.locator("#beta_u").fill("0.051")
        page.locator("#export").click()
        expect(page.locator("#progress")).to_be_visible()
        expect(page.locator("#beta_u")).to_have_value("0.051")
        with page.expect_download() as download:
            release.set()
        assert hdsa.Hyperparameters.load(download.value.path()).beta_u == 0.051

        enter(page, "beta_u", "0.06")
        expect(page.locator("#undo")).to_be_enabled()
        expect(page.locator("#beta_u")).to_be_editable()
        expect(page.locator("#beta_u")).to_be_focused()

        page.locator("#alpha_u").fill("1e308")
        page.locator("#export").click()
        expect(page.locator("#error")).to_contain_text(re.compile("too large.*Press again"))
        expect(page.locator("#alpha_u")).to_have_value("2")
        assert export(page, page).beta_u == 0.06 and len(downloads) == 2


def test_two_tabs_share_the_values_and_not_the_view(browser, page, saved):
    with opened(page, saved[1]["field"]) as explorer, browser.new_page(viewport=NARROW) as other:
        other.set_default_timeout(1000 * PATIENCE)
        other.goto(explorer.url)
        other.locator("#view-control").click()
        expect(other.locator("#selection")).to_contain_text("mode")
        page.locator("#alpha_z-double").click()
        expect(other.locator("#alpha_z")).to_have_value("6")
        expect(other.locator("#view-control")).to_have_attribute("aria-selected", "true")
        expect(page.locator("#view-state")).to_have_attribute("aria-selected", "true")
        inspect(other)
        for part in ("#chart", "#panel0", "#panel1"):
            box = other.locator(part).bounding_box()
            assert box["width"] > 0.9 * NARROW["width"] and box["height"] > 200


def test_a_loop_is_awaited_in_a_subfolder_and_shown_as_its_folder_is_now(page, tmp_path):
    example, runs = steady_1d(MPI.COMM_SELF, cells=12), tmp_path / "job" / "runs"
    rows = page.locator(".tables tbody td:first-child")
    with command_on(page, runs.parent, "--wait"):
        expect(page.locator("main")).to_contain_text("Waiting for a loop")
        loop_with_a_failed_run(example, directory=runs).result()
        expect(page.locator("#headline")).to_contain_text("from 3 runs")
        expect(rows).to_have_text([re.compile(f"^{number}") for number in "1234"])
        page.locator("#view-fit").click()
        expect(page.locator("#run option")).to_have_text(["run 1", "run 3", "run 4"])
        expect(rows).to_have_text(["1", "3", "4"])
        page.locator("#run").select_option("1")
        expect(page.locator("#chart .legend")).to_contain_text("Run 3")
        inspect(page)

        max(runs.glob("run-*.hdsa")).unlink()
        expect(page.locator("[role=tab]")).to_have_text(["history"])
        expect(rows).to_have_count(3)
        shutil.rmtree(runs)
        expect(page.locator(".tables")).to_contain_text("Waiting")
        result = loop_with_a_failed_run(example, 1, directory=runs).result()
        expect(page.locator("#headline")).to_contain_text("from 1 run,")
        expect(rows).to_have_count(1)
        page.locator("#done").click()
        expect(page.locator("#farewell")).to_be_visible()
    names = {"hdsa": hdsa, "problem": example.problem, "options": {}}
    mean = eval(page.locator("#farewell pre").inner_text(), names)
    np.testing.assert_allclose(mean.x.array, result.update.mean.x.array)


@pytest.mark.filterwarnings("ignore:The survey is left out")
def test_a_result_written_again_shows_its_own_values_and_band(page, tmp_path):
    example = steady_1d(MPI.COMM_SELF, cells=12)
    old, new = papers_update(example), papers_update(example, alpha_z=0.5)
    hdsa.write_results(tmp_path, old, survey=old.posterior.prior.survey(2), pictures=False)
    hdsa.write_results(tmp_path, new, pictures=False)
    [band] = json.loads((tmp_path / "summary.json").read_text())["update"]["std_norm"]
    with opened(page, tmp_path) as explorer:
        page.locator("#view-trust").click()
        expect(page.locator(".tables")).to_contain_text(f"Band{band:.4g}, as the L² norm")
        expect(page.locator("main")).to_contain_text("made with other hyper-parameters")
        inspect(page)
        assert explorer.hyperparameters.alpha_z == 0.5
        page.locator("#survey").click()
        expect(page.locator("#alpha_z")).to_have_value("0.5")
        assert export(page, page) == new.posterior.hyperparameters


def test_a_transient_survey_with_solves_errors_and_undo(page, saved, monkeypatch):
    survey = saved[1]["coupled"]
    explorer = explore(survey, block=False)
    page.goto(explorer.url)
    drive_coupled(page, page, survey)

    enter(page, "beta_u", "-1")
    expect(page.locator("#error")).to_contain_text("beta_u must be finite and not negative")
    enter(page, "alpha_t", "1, 2")
    expect(page.locator("#error")).to_contain_text("alpha_t has length 2, but there are 4 times")
    assert explorer.hyperparameters == survey.hyperparameters.replace(alpha_u=(1.0, 4.0, 1e12))

    release, draw = threading.Event(), StateDraws.draw
    monkeypatch.setattr(StateDraws, "draw", lambda *a: release.wait(PATIENCE) and draw(*a))
    enter(page, "beta_u", "0.3")
    page.locator("#cancel").click()
    # The solve is still held, so the page does not wait for it.
    expect(page.locator("#progress")).to_be_hidden()
    enter(page, "beta_u", "0.2")
    expect(page.locator("#progress")).to_be_visible()
    page.locator("#view-state").click()
    expect(page.locator("#selection")).to_contain_text("maximum")
    release.set()
    expect(page.locator("#progress")).to_be_hidden()
    assert explorer.hyperparameters.beta_u == (0.02, 0.2, 0.02)

    page.locator("#compare").select_option("previous")
    expect(page.locator("figcaption")).to_contain_text(["Before", "After", "Data"])
    page.locator("#undo").click()
    expect(page.locator("#beta_u")).to_have_value("0.02")
    explorer.close()


@pytest.mark.slow
def test_inside_jupyterlab_through_its_port_alone(page, saved, tmp_path):
    folder, surveys = saved
    start = "import hdsa_dolfinx as hdsa\nprior = hdsa.explore(hdsa.load_survey({!r}))"
    cells = [
        start.format(str(folder / "coupled")),
        "print('chosen', prior.hyperparameters.alpha_u, prior.url)",
    ]
    cells += [f"solid = hdsa.explore({str(folder / 'solid')!r})", LIVE_UPDATE, SLOW_STAGE]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, tmp_path / "explore.ipynb")

    with jupyterlab(tmp_path) as url:
        # Chromium takes this name for loopback, and the explorer for a hub's.
        url = url.replace("127.0.0.1", "hub.localhost")
        page.goto(url.replace("?", "lab/tree/explore.ipynb?"))
        drive_coupled(page, explorer_of_cell(page, 0), surveys["coupled"])
        run_cell(page, 1)
        expect(page.locator(".jp-OutputArea").nth(1)).to_contain_text("chosen (1.0, 4.0, ")
        secret = token(page.locator(".jp-OutputArea").nth(1).inner_text().split()[-1])
        drive_solid(explorer_of_cell(page, 2))
        drive_update(explorer_of_cell(page, 3))
        run_cell(page, 4, wait=False)
        expect(page.locator(".jupyter-widgets").first).to_contain_text("Waiting")
        (tmp_path / "go").touch()
        expect(page.locator(".jp-OutputArea").nth(4)).to_contain_text("Rests on")
        expect(page.locator(".widget-hprogress")).to_have_count(0)
    log = (tmp_path / "jupyter.log").read_text()
    assert len(secret) == 48 and "Kernel started" in log and secret not in log


@contextmanager
def jupyterlab(folder):
    """Yield the address of a JupyterLab under a prefix, as on a hub, that asks no one for news."""
    names = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    environment = ENVIRONMENT | dict.fromkeys(names, str(folder / "jupyter"))
    environment["HDSA_PROGRESS"] = "1"
    settings = folder / "jupyter/lab/user-settings/@jupyterlab"
    for name, values in {
        "apputils-extension/notification": {"fetchNews": "false"},
        "notebook-extension/tracker": {"windowingMode": "none"},
    }.items():
        (settings / name).parent.mkdir(parents=True)
        (settings / f"{name}.jupyterlab-settings").write_text(json.dumps(values))
    arguments = ["jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0"]
    arguments += ["--ServerApp.base_url=/user/a/", "--LabApp.expose_app_in_browser=True"]
    arguments += ["--ServerApp.local_hostnames=hub.localhost"]
    arguments += ["--LabApp.extension_manager=readonly"]
    arguments += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]

    def address():
        for file in (folder / "jupyter").glob("jpserver-*.json"):
            if (text := file.read_text()).endswith("}"):
                return "{url}?token={token}".format(**json.loads(text))

    with (
        (folder / "jupyter.log").open("w") as log,
        running([sys.executable, "-m", *arguments], cwd=folder, env=environment, stderr=log),
    ):
        yield eventually(address)


def run_cell(page, index, wait=True):
    panel = "window.jupyterapp?.shell.currentWidget"
    page.wait_for_function(f"{panel}?.sessionContext?.session?.kernel?.status == 'idle'")
    page.evaluate(f"({panel}.content).activeCellIndex = {index}")
    run = "window.jupyterapp.commands.execute('notebook:run-cell')"
    page.evaluate(f"{run}.then(() => null)" if wait else f"void {run}")


def explorer_of_cell(page, index):
    """Run a cell, and clear the others: a browser has WebGL contexts for only 16 fields."""
    if index:
        page.evaluate(
            "jupyterapp.commands.execute('notebook:clear-all-cell-outputs').then(() => 0)"
        )
    run_cell(page, index)
    frame = page.locator(".jp-CodeCell").nth(index).locator("iframe")
    frame.evaluate("(frame) => frame.scrollIntoView({block: 'center'})")
    return frame.content_frame
