"""Time the explorer in Chromium: a redraw of 10,000 points, or with --solid a 3D answer."""

import argparse
import re
import shutil
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from playwright.sync_api import sync_playwright

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_2d
from hdsa_dolfinx.io.archive.answer import FILE_NAME, SAMPLES, Answer, save_answer
from hdsa_dolfinx.viz.explorer.drawn import write_drawn

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
TIME_A_CLICK = """(id) => new Promise((done) => {
    const start = performance.now();
    const stop = () => done(performance.now() - start);
    const frame = () => requestAnimationFrame(() => setTimeout(stop));
    document.querySelector("#chart .js-plotly-plot").once("plotly_afterplot", frame);
    document.getElementById(id).click();
})"""
NEXT_FRAME = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
TIME_A_TURN = """async () => {
    const times = [], view = window.hdsa.views[0];
    for (let k = 1; k <= 20; k++) {
        const start = performance.now();
        view.setCamera({position: [3 * Math.sin(k / 20), 0, 3 * Math.cos(k / 20)]});
        await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
        times.push(performance.now() - start);
    }
    return times;
}"""


def write_solid(folder: Path) -> None:
    """Save synthetic fields on 1,000,000 vertices of tetrahedra, as write_results saves them."""
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 99, 99, 99), ("P", 1))
    x, y, z = V.tabulate_dof_coordinates().T
    waves = np.column_stack([np.sin(k * x + 3 * y) * np.cos(4 * z) for k in range(1, SAMPLES + 1)])
    runs = [fem.Function(V), fem.Function(V)]
    for run, values in zip(runs, waves.T, strict=False):
        run.x.array[:] = values
    mean, std = waves[:, 2:3], 0.1 * waves[:, 3:4] ** 2
    blocks = {"mean": mean, "std": std, "band": mean + [-2, 2] * std, "samples": waves}
    answer = Answer(data=hdsa.DiscrepancyData(runs, runs), basis="synthetic fields", **blocks)
    save_answer(folder, answer, write_drawn)


def time_solid(folder: Path) -> None:
    """Print the time from starting the command to the page, and those of its actions."""
    if not (folder / FILE_NAME).exists():
        write_solid(folder)
    command = [sys.executable, "-m", "hdsa_dolfinx", "explore", str(folder)]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        page, start = browser.new_page(viewport={"width": 1360, "height": 820}), time.monotonic()
        page.set_default_timeout(300_000)
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            url = re.search(r"http\S+", server.stdout.readline())[0]
            print(f"the address is printed after {time.monotonic() - start:.1f} s")
            page.goto(url)
            page.wait_for_selector("#panel4 canvas")
            page.evaluate(NEXT_FRAME)
            print(f"five fields are drawn after {time.monotonic() - start:.1f} s")
            page.screenshot(path=folder / "page.png")
            print(f"a frame of turning: {statistics.median(page.evaluate(TIME_A_TURN)):.0f} ms")
            page.click("#done")


def time_redraws() -> None:
    """Print the median and the range of nine redraws for each change."""
    example = steady_2d(MPI.COMM_SELF)
    optimum = example.problem.optimize()
    data = hdsa.DiscrepancyData([optimum], [example.discrepancy(optimum)])
    prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data, example.problem))
    with warnings.catch_warnings(action="ignore"):
        explorer = hdsa.explore(prior.survey(100, max_modes=100), block=False)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        page = browser.new_page(viewport={"width": 1360, "height": 820})
        page.goto(explorer.url)
        page.click("#view-control")
        page.wait_for_selector("text=Δz, mode")
        print(page.inner_text("#size"))
        for name in ("alpha_u", "alpha_z", "beta_z"):
            times = []
            for _ in range(9):
                page.wait_for_timeout(500)
                times.append(page.evaluate(TIME_A_CLICK, f"{name}-double"))
                page.evaluate(TIME_A_CLICK, "undo")
            low, middle, high = min(times), statistics.median(times), max(times)
            print(f"{name} × 2: {middle:.0f} ms ({low:.0f} to {high:.0f})")
    explorer.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solid", type=Path, metavar="DIR", help="a folder for the 3D answer")
    folder = parser.parse_args().solid
    time_redraws() if folder is None else time_solid(folder)
