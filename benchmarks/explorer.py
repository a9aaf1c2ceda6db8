"""Time the explorer's redraw of 10,000 points, from a click in Chromium to the next frame."""

import shutil
import statistics
import warnings

from mpi4py import MPI

from playwright.sync_api import sync_playwright

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_2d

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
TIME_A_CLICK = """(id) => new Promise((done) => {
    const start = performance.now();
    const stop = () => done(performance.now() - start);
    const frame = () => requestAnimationFrame(() => setTimeout(stop));
    document.querySelector("#chart .js-plotly-plot").once("plotly_afterplot", frame);
    document.getElementById(id).click();
})"""


def main() -> None:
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
    main()
