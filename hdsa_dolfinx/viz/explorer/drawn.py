"""A large answer, stored as it is drawn. Rebuilding its mesh would take a minute."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, cast

from mpi4py import MPI

import numpy as np
import pyvista

from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.io.archive.answer import Answer, answer_from, blocks_of
from hdsa_dolfinx.io.archive.objects import reports_damage
from hdsa_dolfinx.io.formats.straight import Cells
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.spaces.base import Component, Space
from hdsa_dolfinx.spaces.ensemble.space import member_space
from hdsa_dolfinx.spaces.field import FieldSpace
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.viz.sketch import Axis, Scene, Sketch

# The unknowns of a scalar field from which this is worth its room in the file.
LARGE = 50_000


@dataclass(frozen=True, eq=False)
class DrawnPart:
    """Stands in for a scalar space and its ``Sketch``. Its rows are those of the canvas."""

    canvas: Axis | Scene

    @property
    def spatial(self) -> "DrawnPart":
        """Itself."""
        return self

    def gather(self, block: Array) -> Array:
        """Return the block."""
        return block


class _DrawnData(SimpleNamespace):
    """What the views of an answer read of ``DiscrepancyData``."""

    def __len__(self) -> int:
        return self.discrepancies.array.shape[1]


def write_drawn(writer: ArchiveWriter, answer: Answer) -> None:
    """Add the canvases and the values on them, if the answer is large. Collective."""
    data = answer.data
    spaces = {"state": data.state_space, "control": data.control_space}
    scalars = [part.space.spatial for space in spaces.values() for part in space.components]
    linear = all(isinstance(each, FieldSpace | FiniteSpace) for each in scalars)
    plain = all(member_space(space) is space for space in spaces.values())
    if not (linear and plain) or max(each.global_size for each in scalars) < LARGE:
        return
    sketches = {space: Sketch(space) for space in dict.fromkeys(scalars)}
    described: dict[str, Any] = {
        "canvases": [_write_canvas(writer, k, sketch) for k, sketch in enumerate(sketches.values())]
    }
    runs = {"control": {"optimum": data.optimum}, "state": {"observed": data.discrepancies.array}}
    for kind, space in spaces.items():
        parts, blocks = space.components, blocks_of(answer)[kind] | runs[kind]
        described[kind] = {
            "canvases": [list(sketches).index(part.space.spatial) for part in parts],
            "times": None if space.times is None else space.times.tolist(),
            "blocks": list(blocks),
        }
        for name, block in blocks.items():
            for k, part in enumerate(parts):
                snapshots = part.space.snapshots(block[part.rows])
                values = sketches[part.space.spatial].gather(snapshots)
                shape = len(values) * space.steps, block.shape[1]
                writer.add_array(f"drawn/{name}/{k}", values.reshape(shape))
    writer.values["drawn"] = data.comm.bcast(described)


def _write_canvas(writer: ArchiveWriter, index: int, sketch: Sketch) -> dict[str, Any]:
    canvas, facts, arrays = sketch.canvas, dict[str, Any](), dict[str, Any]()
    if isinstance(canvas, Axis):
        facts = {"label": canvas.label, "discrete": canvas.discrete}
        arrays = {"x": canvas.x, "rows": canvas.rows}
    elif canvas is not None:
        cells = canvas.cells
        facts = {"dimension": cells.dimension, "cellwise": cells.cellwise}
        points = cells.points * canvas.size + (canvas.low + canvas.high) / 2
        arrays = {"points": points, "corners": cells.corners}
        arrays |= {"rim": np.asarray(canvas.edges.points), "lines": canvas.edges.lines}
    empty = sketch.comm.bcast({name: array[:0] for name, array in arrays.items()})
    for name, array in (arrays or empty).items():
        writer.add_array(f"drawn/canvas{index}/{name}", array)
    return facts


@reports_damage
def read_drawn(reader: ArchiveReader) -> Answer:
    """Return an answer that serves the views, and nothing else."""
    saved = reader.values["drawn"]
    parts = [DrawnPart(_read_canvas(reader, k, facts)) for k, facts in enumerate(saved["canvases"])]
    blocks, spaces = {}, {}
    for kind in ("state", "control"):
        own, times = [parts[k] for k in saved[kind]["canvases"]], saved[kind]["times"]
        for name in saved[kind]["blocks"]:
            pieces = [reader.array(f"drawn/{name}/{k}") for k in range(len(own))]
            blocks[name] = np.vstack(pieces)
        ends = np.cumsum([0, *map(len, pieces)])
        spaces[f"{kind}_space"] = SimpleNamespace(
            components=[
                Component(cast(Space, p), slice(*ends[k : k + 2])) for k, p in enumerate(own)
            ],
            times=None if times is None else np.array(times),
            steps=1 if times is None else len(times),
        )
    data = _DrawnData(
        comm=MPI.COMM_SELF,
        optimum=blocks.pop("optimum"),
        discrepancies=SimpleNamespace(array=blocks.pop("observed")),
        **reader.values["data"],
        **spaces,
    )
    return answer_from(reader, cast(DiscrepancyData, data), blocks)


def _read_canvas(reader: ArchiveReader, index: int, facts: dict[str, Any]) -> Axis | Scene:
    def array(name: str) -> Any:
        return reader.array(f"drawn/canvas{index}/{name}")

    if "label" in facts:
        return Axis(array("x"), array("rows"), **facts)
    scene = Scene(Cells(array("points"), array("corners"), **facts))
    lines = array("lines")
    scene.edges = pyvista.PolyData(array("rim"), lines=lines) if len(lines) else pyvista.PolyData()
    return scene
