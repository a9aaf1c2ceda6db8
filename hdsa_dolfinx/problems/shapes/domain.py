"""What a problem does about a shape among its controls: it keeps the cells valid and smooth."""

from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.accuracy import exactly
from hdsa_dolfinx.linalg.blocks import Array, column_dots, global_sum, inner
from hdsa_dolfinx.problems.compilation.measures import custom_rule, on_fixed_mesh
from hdsa_dolfinx.problems.forms.compiled import ScalarForm
from hdsa_dolfinx.problems.forms.controls import Controls
from hdsa_dolfinx.problems.forms.maps import Curvature
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.problems.forms.weak_form import FormLinearization, FormProblem
from hdsa_dolfinx.problems.linearization import DelegatingLinearization
from hdsa_dolfinx.problems.shapes.cells import at_nodes, checked_points
from hdsa_dolfinx.problems.shapes.control import Displacement, ShapeControl
from hdsa_dolfinx.problems.shapes.motion import FreeBoundary
from hdsa_dolfinx.problems.shapes.outline import Outline
from hdsa_dolfinx.spaces.cells import CellMaps, Indices

# A barrier resists once a cell has only this share of its volume left.
_CRUSHED = 0.1
# It has no upper limit, so it can be light. The optimiser would crawl along a steeper one.
_LIGHT = 1e-4
_NEEDS_A_MESH = (
    f"The optimum needs a new mesh. The shape crushes a cell to under {_CRUSHED:.0%} of its "
    "volume, where a barrier holds it back. Write it with shape.write, mesh that, and go on."
)
_HALVINGS = 20


def with_stand_in(control: Any, state: Variable) -> tuple[Any, Displacement | None]:
    """Return a user's control with a stand-in in place of its shape, and that. Collective."""
    parts = list(control) if isinstance(control, list | tuple) else [control]
    shapes = [each for each in parts if isinstance(each, ShapeControl)]
    if not shapes:
        return control, None
    if len(shapes) > 1:
        raise ValueError("control can have only one ShapeControl. Join their bases or facets.")
    stand_in = Displacement(shapes[0])
    if all(f.function_space.mesh is not stand_in.mesh for f in state.functions):
        raise ValueError("The ShapeControl must move the mesh of the state, but has another")
    parts = [stand_in if each is shapes[0] else each for each in parts]
    return parts if isinstance(control, list | tuple) else stand_in, stand_in


class ShapeInProblem:
    """The ``MovingDomain`` of a ``ShapeControl``. Its methods are collective.

    The optimiser sees J plus a barrier on crushed cells, and a free boundary's penalty on rough
    motions. Both are weighted by how J changes with the shape of the given mesh, so they need no
    units and are the same in every job.

    Args:
        plain: A copy of the problem that has no ``moving_domain``.
        controls: Its controls.
        displacement: The shape among them.
    """

    def __init__(self, plain: FormProblem, controls: Controls, displacement: Displacement) -> None:
        self._plain, self.displacement = plain, displacement
        self.rows = controls.rows[displacement]

    def moved(self, control: Array) -> AbstractContextManager[Any]:
        """Really move the mesh to the shape in a column."""
        return self.displacement.shape.moved(self.displacement.space.unpack(control[self.rows, 0]))

    def within_reach(self, controls: Array, anchor: Array) -> Array:
        """Shorten the steps from ``anchor`` that would invert a cell."""
        controls = controls.copy()
        for control in controls.T[:, :, None]:
            for _ in range(_HALVINGS):
                try:
                    self.displacement.load(control[self.rows])
                    break
                except ConvergenceError:
                    control[:] = (control + anchor) / 2
        return controls

    def outline(self, controls: Array) -> tuple[Indices, Array, Array]:
        """Return the simplices and the points of the outline, and each column's move of those.

        Every rank gets them. The moves have the axes (point, coordinate, column).
        """
        s, comm = self.displacement, self.displacement.space.comm
        outline = comm.bcast(Outline.of(s.mesh, s.motion.facets))
        own, moves = (
            outline.sources[:, 0] == comm.rank,
            np.zeros((*outline.x.shape, controls.shape[1])),
        )
        for index, column in enumerate((s.embedding @ controls[self.rows]).T):
            moves[own, :, index] = at_nodes(s.field.space.unpack(column))[outline.sources[own, 1]]
        return outline.simplices, outline.x, global_sum(comm, moves)

    def penalized(self, point: Any) -> Any:
        """Return the derivatives with those of the barrier and of the penalty."""
        s, shape = self.displacement, point.control[self.rows]
        s.load(shape)
        crushed = s.volume_ratio < _CRUSHED
        if not crushed and not isinstance(s.motion, FreeBoundary):
            return point
        weight, gradient, barrier = self._weight, s.motion.roughness(shape), Curvature({})
        value = float(column_dots(s.space.comm, shape, gradient)[0]) / 2
        if crushed:
            s.load(shape)
            barrier = self._barrier.curvature()
            value += self._barrier.value()
            gradient += self._barrier.gradient(s, {s: shape}, barrier)
        return _Penalized(point, self, weight, value, gradient, barrier)

    @cached_property
    @exactly()
    def _weight(self) -> float:
        """The most that J changes along a mode, to first or second order, on the given mesh."""
        control, comm = self._plain.initial_control(), self.displacement.space.comm
        control[self.rows] = 0.0
        modes = np.zeros((len(control), self.displacement.motion.modes.shape[1]))
        modes[self.rows] = self.displacement.motion.modes
        point = self._plain.linearize(control)
        curvature = np.linalg.norm(inner(comm, modes, point.hessian(modes)), 2)
        slope = np.linalg.norm(inner(comm, modes, point.gradient))
        return comm.bcast(float(max(curvature, slope) or abs(point.value) or 1.0))

    @cached_property
    def _barrier(self) -> ScalarForm:
        """The mean of (J₀/J - 1)³ where that is positive, which has two derivatives."""
        s = self.displacement
        mesh, points = s.mesh, checked_points(s.mesh)
        volume = mesh.comm.allreduce(CellMaps(mesh).volumes().sum())
        weights = np.full(len(points), basix.cell.volume(mesh.basix_cell()) / len(points))
        ratio = ufl.det(ufl.Identity(len(s.function)) + ufl.grad(s.function))
        height = ufl.max_value(_CRUSHED / ratio - 1, 0) ** 3 * fem.Constant(mesh, _LIGHT / volume)
        form = on_fixed_mesh(height * ufl.dx(metadata=custom_rule(points, weights)))
        return ScalarForm(form, [s], self._plain.weak_form.compiler)


class _Penalized(DelegatingLinearization, FormLinearization):
    _point: FormLinearization

    def __init__(
        self,
        point: FormLinearization,
        domain: ShapeInProblem,
        weight: float,
        value: float,
        gradient: Array,
        barrier: Curvature,
    ) -> None:
        super().__init__(point)
        self._domain, self._weight, self._barrier = domain, weight, barrier
        self.value, self.gradient = point.value + weight * value, point.gradient.copy()
        self.gradient[domain.rows] += weight * gradient
        self.warning = _NEEDS_A_MESH if barrier.blocks else None

    def hessian(self, directions: Array) -> Array:
        s, rows = self._domain.displacement, self._domain.rows
        product, shapes = self._point.hessian(directions), directions[rows]
        product[rows] += self._weight * (
            s.motion.roughness(shapes) + self._barrier.apply(s, {s: shapes})
        )
        return product

    def perturbed(self, terms: Perturbation, directions: Array) -> tuple[Array, Array]:
        return self._point.perturbed(terms, directions)
