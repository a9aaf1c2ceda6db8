"""Off-screen images of fields, from pyvista."""

import subprocess
import sys
from functools import cache

import numpy as np
import numpy.typing as npt
import pyvista

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.viz.sketch import Scene
from hdsa_dolfinx.viz.style import Scale

_PIXELS = 640
_MARGIN_OF_LINES = 1.08
_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.AddRenderer(vtkRenderer())
window.Render()
raise SystemExit(not window.SupportsOpenGL())
"""


class RenderError(RuntimeError):
    """This machine cannot draw with OpenGL."""


@cache
def can_render() -> bool:
    """Try VTK in another process, because without OpenGL it crashes instead of raising."""
    try:
        trial = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0


def extent(scene: Scene) -> tuple[float, float, float, float]:
    """Return the left, right, bottom and top of a plane scene's images, in the mesh's units."""
    axes = list(scene.plane or ())
    centre, half = (scene.low + scene.high)[axes] / 2, (scene.high - scene.low)[axes] / 2
    if scene.cells.dimension == 1:
        half = half + (_MARGIN_OF_LINES - 1) * half.max()
    return centre[0] - half[0], centre[0] + half[0], centre[1] - half[1], centre[1] + half[1]


def render(
    scene: Scene, values: Array, scales: list[Scale], cut: str
) -> list[npt.NDArray[np.uint8]]:
    """Return an image of each column of ``values``, in the colours of its scale.

    Raises:
        RenderError: If this machine has no OpenGL.
    """
    if not can_render():
        raise RenderError(
            "VTK found no OpenGL to draw 2D and 3D fields with. Install EGL or OSMesa (libegl1 and "
            "libgl1-mesa-dri, or libosmesa6, on Debian and Ubuntu)"
        )
    fractions = [scale.fraction(column) for scale, column in zip(scales, values.T, strict=True)]
    shape = scene.shape(np.column_stack(fractions), cut)
    # VTK warns that there is no X server before it goes on without one.
    with pyvista.vtk_verbosity("error"):
        return _photograph(scene, shape, scales)


def _photograph(
    scene: Scene, shape: pyvista.PolyData, scales: list[Scale]
) -> list[npt.NDArray[np.uint8]]:
    plotter = pyvista.Plotter(off_screen=True, notebook=False, window_size=[_PIXELS, _PIXELS])
    try:
        plotter.set_background("white")
        if scene.plane:
            _look_at_plane(plotter, scene)
        else:
            _look_from_above(plotter, scene)
        images = []
        for column, scale in enumerate(scales):
            plotter.add_mesh(
                shape,
                name="field",
                scalars=str(column),
                cmap=scale.colours,
                clim=(0, 1),
                line_width=9,
                show_scalar_bar=False,
                lighting=not scene.plane and scene.cells.dimension > 1,
                ambient=0.7,
                diffuse=0.3,
                reset_camera=False,
                render=False,
            )
            plotter.render()
            images.append(plotter.screenshot(return_img=True))
        return images
    finally:
        plotter.close()


def _look_at_plane(plotter: pyvista.Plotter, scene: Scene) -> None:
    """Fill the window with ``extent(scene)``, so that a plot's axes can go round the image."""
    left, right, bottom, top = extent(scene)
    sides = np.array([right - left, top - bottom])
    plotter.window_size = [max(round(_PIXELS * side / sides.max()), 32) for side in sides]
    across, up = np.eye(3)[list(scene.plane or ())]
    if scene.cells.dimension == 1:
        # A dark rim keeps pale colours visible.
        rim = scene.edges.translate(-0.1 * np.cross(across, up))
        plotter.add_mesh(rim, color="dimgrey", line_width=13, lighting=False)
    plotter.camera_position = [2 * np.cross(across, up), (0, 0, 0), up]
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = sides[1] / 2 / scene.size
    plotter.camera.clipping_range = (1, 3)
    # The window of a thin domain is taller than the domain, so the domain is stretched to fit.
    plotter.camera.SetUseExplicitAspectRatio(True)
    plotter.camera.SetExplicitAspectRatio(sides[0] / sides[1])


def _look_from_above(plotter: pyvista.Plotter, scene: Scene) -> None:
    if scene.edges.n_cells:
        plotter.add_mesh(scene.edges, color="grey", line_width=1.5)
    radius = np.linalg.norm(scene.high - scene.low) / scene.size / 2
    plotter.camera_position = [radius * np.array([2.6, -2.2, 1.8]), (0, 0, 0), (0, 0, 1)]
    plotter.camera.clipping_range = (2 * radius, 6 * radius)
    plotter.add_axes(color="black", viewport=(0, 0, 0.25, 0.25))
