"""Gmsh's meshes, through meshio."""

import re
import tempfile
from pathlib import Path

from hdsa_dolfinx.io.parsers.grid import Numbers
from hdsa_dolfinx.io.parsers.guards import admit
from hdsa_dolfinx.io.parsers.markup import as_plain


def load_gmsh(path: Path) -> tuple[Numbers, list[tuple[str, Numbers]]]:
    """Return the points, and the cells of the highest dimension by meshio's name of their kind."""
    import meshio

    admit(path)
    with as_plain(path) as plain, tempfile.TemporaryDirectory() as folder:
        bare = Path(folder, "bare.msh")
        bare.write_bytes(_without_groups(plain.read_bytes(), path))
        try:
            mesh = meshio.gmsh.read(bare)
        except (Exception, SystemExit) as error:
            raise ValueError(f"{path} is a damaged or unsupported Gmsh mesh: {error!r}") from None
    top = max((block.dim for block in mesh.cells), default=0)
    blocks = [(block.type, block.data) for block in mesh.cells if block.dim == top and len(block)]
    if any(not 0 <= cells.min() <= cells.max() < len(mesh.points) for _, cells in blocks):
        raise ValueError(f"{path} is damaged: its cells refer to points that it does not have")
    return mesh.points, blocks


def _without_groups(data: bytes, path: Path) -> bytes:
    """Drop fields and groups. meshio fails if some cells are in a group and others not."""
    if not data.startswith((b"$MeshFormat", b"$Comments")):
        raise ValueError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat")
    if b"$EndElements" not in data:
        raise ValueError(f"{path} is damaged or has no mesh: it lacks $EndElements")
    return re.sub(rb"(?ms)^\$(Entities|PhysicalNames|\w+Data)\s.*?\$End\1\s*", b"", data)
