"""Fields as surfaces for vtk.js, which draws them in the browser. The server needs no OpenGL."""

import base64

import matplotlib
import numpy as np
import numpy.typing as npt
import pyvista
from matplotlib.colors import to_hex

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.viz.explorer.charts import Json
from hdsa_dolfinx.viz.sketch import Scene
from hdsa_dolfinx.viz.style import Scale

# vtk.js's names for the same colour maps.
_PRESETS = {"RdBu_r": "BuRd", "viridis": "Viridis (matplotlib)"}
_HEIGHT_OF_RELIEF = 0.4
# An overview of a solid with more faces is simplified, to this many points across.
_MOST_FACES, _POINTS_ACROSS = 60_000, 64


def colour_bar(scale: Scale) -> Json:
    """Return the CSS gradient and the ticks of a scale, and its name in vtk.js."""
    colours = matplotlib.colormaps[scale.colours](np.linspace(0, 1, 17))
    # Enough digits to tell the ticks apart.
    digits = 3 + int(
        np.log10(max(-scale.low, scale.high, scale.high - scale.low) / (scale.high - scale.low))
    )
    ticks = (scale.low * np.arange(5) + scale.high * np.arange(4, -1, -1)) / 4
    ticks[np.abs(ticks) < 1e-6 * (scale.high - scale.low)] = 0
    return {
        "preset": _PRESETS[scale.colours],
        "gradient": f"linear-gradient(to top, {', '.join(map(to_hex, colours))})",
        "ticks": [f"{tick:.{digits}g}".replace("-", "−") for tick in ticks],
    }


def surface(scene: Scene, fractions: Array, cut: str, position: float, relief: bool) -> Json:
    """Return a field's geometry and colours, turned to face a camera that looks along -z."""
    shape, edges = scene.shape(fractions[:, None], cut, position), scene.edges
    if scene.cells.dimension == 3 and cut in ("slices", "surface") and shape.n_cells > _MOST_FACES:
        shape = simplified(shape, scene.cells.cellwise)
    points, values = np.array(shape.points), np.array(shape["0"])
    corner = -(scene.high - scene.low) / 2 / scene.size
    relief = relief and can_rise(scene)
    turn = _oblique()
    if scene.plane:
        across, up = np.eye(3)[list(scene.plane)]
        frame = np.array([across, up, np.cross(across, up)])
        turn = turn @ frame if relief else frame
        if relief:
            points += np.outer(_HEIGHT_OF_RELIEF * (values - 0.5), frame[2])
    flat = bool(scene.plane) and not relief
    seen = np.vstack([points, edges.points]) @ turn.T
    shown_axes = () if flat else scene.plane or (0, 1, 2)
    return {
        "mesh": _mesh(shape, points @ turn.T),
        # Just behind a flat field, so that they are the rim of one on a curve.
        "edges": _mesh(edges, edges.points @ turn.T - [0, 0, 0.01 * flat]),
        "rim": 10 if flat and scene.cells.dimension == 1 else 1.5,
        "axes": [
            {
                "name": "xyz"[k],
                "points": ((corner + np.outer([0, 0.3], np.eye(3)[k])) @ turn.T).ravel().tolist(),
            }
            for k in shown_axes
        ],
        "values": _typed(values, "float32"),
        "cellwise": scene.cells.cellwise,
        "flat": flat,
        "reach": np.abs(seen[:, :2]).max(axis=0).tolist(),
    }


def simplified(shape: pyvista.PolyData, cellwise: bool) -> pyvista.PolyData:
    """Merge the points in each box of a grid into their mean, which is vertex clustering."""
    shape = shape.triangulate()
    boxes = np.rint(np.asarray(shape.points) * _POINTS_ACROSS).astype(int) + _POINTS_ACROSS
    keys = np.ravel_multi_index(tuple(boxes.T), (2 * _POINTS_ACROSS + 1,) * 3)
    _, merged, counts = np.unique(keys, return_inverse=True, return_counts=True)
    faces = merged[shape.regular_faces]
    kept = (faces != np.roll(faces, 1, axis=1)).all(axis=1)
    points = np.column_stack([np.bincount(merged, x) / counts for x in shape.points.T])
    simple = pyvista.PolyData.from_regular_faces(points, faces[kept])
    if cellwise:
        simple.cell_data["0"] = shape["0"][kept]
    else:
        simple.point_data["0"] = np.bincount(merged, shape["0"]) / counts
    return simple


def shared_meshes(shapes: list[Json | None]) -> list[Json | None]:
    """Leave out each mesh that is the first shape's too, so that it is sent once."""
    first = shapes[0]["mesh"] if shapes and shapes[0] else None
    return [
        shape | {"mesh": None} if slot and shape and shape["mesh"] == first else shape
        for slot, shape in enumerate(shapes)
    ]


def can_rise(scene: Scene) -> bool:
    """Whether a field can be raised into a relief."""
    return bool(scene.plane) and not scene.cells.cellwise


def _oblique() -> Array:
    towards = np.array([1.4, -2.6, 1.7]) / np.linalg.norm([1.4, -2.6, 1.7])
    right = np.cross([0, 0, 1], towards) / np.hypot(*towards[:2])
    return np.array([right, np.cross(towards, right), towards])


def _mesh(shape: pyvista.PolyData, points: Array) -> Json:
    return {
        "points": _typed(points, "float32"),
        "polys": _typed(shape.faces, "uint32"),
        "lines": _typed(shape.lines, "uint32"),
    }


def _typed(values: npt.ArrayLike, dtype: str) -> Json | list[float]:
    if np.size(values) == 0:
        return []  # vtk.js cannot decode an empty string.
    return {"dtype": dtype, "bvals": base64.b64encode(np.asarray(values, dtype).tobytes()).decode()}
