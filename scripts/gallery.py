"""The gallery of demos.

    python scripts/gallery.py [DEMO ...]

runs the named demos for their pictures, and writes docs/gallery.md from the headers of them all.
MkDocs loads this file as a hook, which adds each demo to the site as a script and as a notebook.
"""

import contextlib
import re
import runpy
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jupytext

ROOT = Path(__file__).resolve().parents[1]
DEMOS, PICTURES = ROOT / "demos", ROOT / "docs/images/gallery"
INTRODUCTION = """# Gallery

Each demo is one script, which runs with `python` or under `mpiexec`. The built manual also offers
it as a notebook, as does `jupytext --to ipynb demos/NAME.py`. A caption gives any arguments with
which a picture was made.
"""
# Smaller runs than the defaults, where those take minutes.
ARGUMENTS = {
    "from_dolfinx_adjoint": "--cells 8",
    "paper_coverage": "--quick",
    "paper_explore_2d": "--cells 24 --samples 30",
    "paper_spread": "--cells 40 --sets 10",
    "transient_flow": "--cells 3 --steps 3",
}


def demos() -> list[Path]:
    """Return the demos without their modules, those of the paper last."""
    found = [path for path in DEMOS.glob("*.py") if path.read_text("utf-8").startswith("# %%")]
    return sorted(found, key=lambda path: (path.stem.startswith("paper"), path.stem))


def entry(demo: Path) -> str:
    """Return a demo's title, first paragraph, picture and links."""
    header = jupytext.read(demo).cells[0].source
    title, summary = header.removeprefix("# ").split("\n\n")[:2]
    modules = re.findall(r"`(\w+\.py)`", header)
    links = f"[Script](../demos/{demo.name})"
    links += "".join(f", which needs [`{name}`](../demos/{name}) beside it" for name in modules)
    caption = f". Picture: `{ARGUMENTS[demo.stem]}`" if demo.stem in ARGUMENTS else ""
    drawn = (PICTURES / f"{demo.stem}.png").exists()
    picture = f"![{title}](images/gallery/{demo.stem}.png)\n\n" if drawn else ""
    return f"## {title}\n\n{summary}\n\n{picture}{links}{caption}.\n"


def figure_of(name: str, demo: SimpleNamespace) -> Any:
    """Return the figure that a demo drew, or else one of its result."""
    from hdsa_dolfinx.viz.readings import draw_readings
    from hdsa_dolfinx.viz.sheet import new_figure

    match name:
        case "paper_posterior":
            return demo.figures["alpha_u/10"]
        case "high_fidelity_loop":
            return demo.result.plot()
        case "through_files":
            return demo.result.update.plot()
        case "thermocouples":
            return draw_readings(demo.result.update.readings, (1, 2, 3))
        case "uncertain_flows":
            return demo.results["five members"].update.plot()
        case "transient_flow":
            return demo.hdsa.viz.plot_fit(demo.update.posterior, component=4, steps=[-1])
        case "paper_coverage":
            figure, ((axes,),) = new_figure(size=(6.0, 3.0))
            for method in demo.coverages[0]:
                shares = [100 * coverage[method] for coverage in demo.coverages]
                axes.semilogx([1, 1e-2, 1e-4], shares, "o-", label=method)
            axes.set(xlabel="alpha_z over its estimate", ylabel="nodes in the 95% band (%)")
            axes.legend(frameon=False)
            return figure
    return demo.figure if hasattr(demo, "figure") else demo.update.plot()


def draw(name: str) -> None:
    """Run a demo in a temporary folder, and save its picture."""
    sys.argv, sys.path[0] = [name, *ARGUMENTS.get(name, "").split()], str(DEMOS)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        demo = SimpleNamespace(**runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__"))
        figure = figure_of(name, demo)
        PICTURES.mkdir(exist_ok=True)
        dpi = min(90, 1200 / figure.get_figwidth())
        figure.savefig(PICTURES / f"{name}.png", dpi=dpi, pil_kwargs={"optimize": True})


def on_files(files: Any, config: Any) -> None:
    """Add the scripts and the notebooks to the site."""
    from mkdocs.structure.files import File

    for path in DEMOS.glob("*.py"):
        files.append(File.generated(config, f"demos/{path.name}", abs_src_path=str(path)))
    for path in demos():
        notebook = jupytext.read(path)
        notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
        content = jupytext.writes(notebook, "ipynb")
        files.append(File.generated(config, f"demos/{path.stem}.ipynb", content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point the links to demos at the site's own copies."""
    both = r"[Notebook](demos/\1.ipynb){download=\1.ipynb} or [script](demos/\1.py)"
    linked = re.sub(r"\[Script\]\(\.\./demos/(\w+)\.py\)", both, markdown)
    return linked.replace("](../demos/", "](demos/")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        draw(name)
    page = "\n".join([INTRODUCTION, *map(entry, demos())])
    (ROOT / "docs/gallery.md").write_text(page, encoding="utf-8")
