"""Candidates from the expensive model's mesh."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem, la

from hdsa_dolfinx.interpolation.geometry import Geometry
from hdsa_dolfinx.linalg.blocks import Array, column_maxima, global_sum
from hdsa_dolfinx.posterior.terms.candidate import FACTOR_LIMIT, Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field
from hdsa_dolfinx.posterior.terms.families.parts import SOURCES
from hdsa_dolfinx.problems.forms.symbolic import scaled
from hdsa_dolfinx.spaces.cells import CellMaps

# A share that is nowhere larger than this is left out.
_SLIGHT = 0.02
# A cell is at a border if a material's share differs this much between its vertices.
_BORDER = 0.3
# The penalty that holds a field, over the flux's coefficient by the square of the cell's size.
_PENALTY = 30.0
# The widest prior on the logarithm of a contrast between materials.
_CONTRAST_LIMIT = 5.0


class OfTheMesh(Family):
    """Terms in each material, with the thickness, at the holes and where the mesh goes further.

    Args:
        first: Whether these are the only candidates, and the flux is still the user's. Its factor
            is then exp(c₀ + c₁ f + c₂ f²) in a material's share f, which spans any contrast.
    """

    def __init__(self, first: bool = False) -> None:
        self._first = first

    def suits(self, field: Field) -> bool:
        """Suit a field on the mesh that the geometry was measured on."""
        geometry = field.runs.data.geometry
        there = geometry is not None and geometry.cells.V.mesh is field.equation.mesh
        return there and not field.is_multiplier

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield them. Collective."""
        geometry = field.runs.data.geometry
        assert geometry is not None
        names = [*(f"in material {tag}" for tag in geometry.tags), "with the thickness"]
        shares = _present(geometry, names, np.hstack([geometry.materials, geometry.thickness]))
        [*holes] = _present(geometry, ["in the holes"], 1 - geometry.solid).items()
        if self._first and (shares or holes):
            modes = [np.ones(geometry.solid.shape), *shares.values()]
            modes += [*(each**2 for each in shares.values()), *_joints(geometry)]
            name, form = "factor on the flux by material", field.equation.whole_flux
            yield Candidate(name, "q·∇v", form, _CONTRAST_LIMIT, modes=np.hstack(modes))
        for where, share in shares.items():
            yield from self._inside(field, where, on_cells(geometry, share))
        for where, share in holes:
            form, empty = held(field), on_cells(geometry, share)
            yield Candidate(f"penalty {where}", "a penalty", scaled(form, empty), FACTOR_LIMIT)
            if not self._first:
                cut = scaled(field.equation.whole_flux, on_cells(geometry, share * (share < 1)))
                yield Candidate("factor on the flux in cut cells", "q·∇v", cut, FACTOR_LIMIT)
            yield from _exchange(field, "at the holes' walls", _rim(geometry), field.dx)
            yield from _exchange(field, where, empty, field.dx)
        ds, names = field.equation.measure("exterior_facet"), ["goes on", "goes on far"]
        for words, share in _present(geometry, names, geometry.beyond).items():
            where, there = f"where the mesh {words}", on_cells(geometry, share)
            yield from _exchange(field, where, there, ds)
            for part, form in (
                ("boundary's terms", field.equation.boundaries),
                ("flux", field.equation.flux),
            ):
                yield Candidate(
                    f"factor on the {part} {where}", "that term", scaled(form, there), FACTOR_LIMIT
                )

    def _inside(self, field: Field, where: str, share: fem.Function) -> Iterator[Candidate]:
        equation = field.equation
        parts = {SOURCES[kind]: form for kind, form in equation.sources.items()}
        parts["the flux that other fields drive"] = (
            ufl.Form([]) if field.has_pressure else equation.cross_flux
        )
        parts["the flux"] = equation.whole_flux
        if self._first:
            # A thickness weighs the sources too. What a material does to them takes validation.
            parts = dict(list(parts.items())[:-1]) if "thickness" in where else {}
        for part, form in parts.items():
            yield Candidate(
                f"factor on {part} {where}", "that term", scaled(form, share), FACTOR_LIMIT
            )
        # Layers or fibres that are finer than our cells conduct better along than across.
        for name, formula, form in equation.anisotropies() if field.is_scalar else ():
            yield Candidate(f"{name}, {where}", formula, scaled(form, share), FACTOR_LIMIT)
        yield from _exchange(field, where, share, field.dx)


def _exchange(
    field: Field, where: str, share: ufl.core.expr.Expr, measure: object
) -> Iterator[Candidate]:
    form = share * ufl.inner(field.rise, field.v) * measure
    yield Candidate(f"exchange {where}", f"{field.rise_text} v", form)
    if field.is_scalar:
        yield Candidate(f"uniform sink {where}", "v", share * field.v * measure)


def held(field: Field) -> ufl.Form:
    """Return a penalty on the field's rise, in the units of its flux."""
    equation = field.equation
    if equation.flux.empty() or not (field.is_scalar or field.is_vector):
        return ufl.Form([])
    along = ufl.unit_vector(0, len(field.axes)) / ufl.CellDiameter(equation.mesh)
    u, v = (
        each * along if field.is_scalar else ufl.outer(each, along)
        for each in (field.rise, field.v)
    )
    tested = equation.retested(equation.flux, gradient=lambda _: _PENALTY * v)
    return equation.with_gradient(tested, u)


def on_cells(geometry: Geometry, column: Array) -> fem.Function:
    """Return a column as a Function. Collective."""
    return geometry.cells.unpack(column[:, 0].astype(float))


def _present(geometry: Geometry, names: list[str], block: Array) -> dict[str, Array]:
    largest = column_maxima(geometry.cells.comm, block)
    return {name: block[:, [k]] for k, name in enumerate(names) if largest[k] > _SLIGHT}


def _joints(geometry: Geometry) -> Iterator[Array]:
    """Mark the cells on either side of each material's border, where a joint may resist."""
    cells = geometry.cells.V.dofmap.list[: geometry.cells.size, 0]
    for share in geometry.materials.T[:, :, None]:
        smooth, change = _at_vertices(geometry, share), np.empty(share.shape)
        values = smooth.x.array[smooth.function_space.dofmap.list[: len(cells)]]
        change[cells, 0] = np.ptp(values, axis=1)
        border = change > _BORDER
        inside, whole = global_sum(
            geometry.cells.comm, np.array([share[~border].sum(), share.sum()])
        )
        # A material that is all border is finer than our cells, and its share says as much.
        if inside > whole / 2:
            yield from (border * share, border * (1 - share))


def _rim(geometry: Geometry) -> ufl.core.expr.Expr:
    """Return the area of the holes' walls per volume, as the slope of the share at the vertices."""
    slope = ufl.grad(_at_vertices(geometry, geometry.solid))
    return on_cells(geometry, geometry.solid) * ufl.sqrt(ufl.inner(slope, slope))


def _at_vertices(geometry: Geometry, share: Array) -> fem.Function:
    """Return a share's mean over the cells around each vertex. Collective."""
    mesh = geometry.cells.V.mesh
    smooth, maps = fem.Function(fem.functionspace(mesh, ("Lagrange", 1))), CellMaps(mesh)
    dofmap, own = smooth.function_space.dofmap, share[geometry.cells.V.dofmap.list[: len(maps), 0]]
    sums, values = la.vector(dofmap.index_map, 2), np.hstack([own, np.ones(own.shape)])
    np.add.at(
        sums.array.reshape(-1, 2),
        dofmap.list[: len(maps)],
        (maps.volumes()[:, None] * values)[:, None],
    )
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    smooth.x.array[:] = sums.array[::2] / sums.array[1::2]
    return smooth
