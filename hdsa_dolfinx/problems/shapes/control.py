"""The domain as a control."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dolfinx.mesh
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import ConvergenceError, collective_errors, on_root
from hdsa_dolfinx.linalg.blocks import Array, everywhere
from hdsa_dolfinx.problems.forms.maps import MappedVariable
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.problems.shapes.cells import at_nodes, displacement_space, least_volume_ratio
from hdsa_dolfinx.problems.shapes.mesher_files import writer_for
from hdsa_dolfinx.problems.shapes.motion import FreeBoundary, Motion, Parameters
from hdsa_dolfinx.problems.shapes.outline import Outline
from hdsa_dolfinx.problems.shapes.pull_back import PullBack
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.cells import Indices
from hdsa_dolfinx.spaces.factory import wrap_function_space

type Field = fem.Function | ufl.core.expr.Expr | Callable[[Array], npt.ArrayLike]

# A cell with less of its volume left is flat, to the accuracy of a solve on it.
_FLAT = 1e-4


class ShapeControl:
    """The domain as the ``control`` of a problem, alone or in a list. Collective.

    Write the forms as on any mesh. They are integrated over the mesh as the control moves it,
    although its nodes stay where they are. Functions move with the nodes, so give anything that is
    fixed in space as an expression of ``ufl.SpatialCoordinate``.

    Example:
        ```py
        shape = hdsa.ShapeControl(domain, moving=tags.find(1))
        volume = hdsa.Constraint(1 * ufl.dx(domain), upper=0.9)
        problem = hdsa.SteadyProblem(residual, objective, u, shape, bcs, constraints=[volume])
        shape.write("best.geo", problem.optimize())
        ```

    Args:
        domain: A mesh whose cells have the dimension of its space.
        basis: A displacement for each parameter: a Function, a UFL expression, or a function of
            the points, as in ``Function.interpolate``. It is taken at the mesh's nodes. The
            control's values are arrays of the parameters, which start at zero.
        moving: The indices of the facets of a free boundary or interface. The rest of the boundary
            is fixed. The control's values are displacements of the whole mesh. Beside a basis,
            they only name an interface to draw and to write.
        modes: The number of smooth changes of those facets that are free. Rougher ones are damped.
            The default is 25 in 2D and 49 in 3D, and at most half the number of their nodes.

    Attributes:
        displacement: A Function that stands for the displacement in the forms. For a free
            boundary, it holds the first guess.
    """

    def __init__(
        self,
        domain: dolfinx.mesh.Mesh,
        *,
        basis: Sequence[Field] | None = None,
        moving: npt.ArrayLike | None = None,
        modes: int | None = None,
    ) -> None:
        if not isinstance(domain, dolfinx.mesh.Mesh):
            raise TypeError(f"domain must be a dolfinx.mesh.Mesh, not {type(domain).__name__}")
        if domain.topology.dim != domain.geometry.dim:
            raise ValueError("A ShapeControl cannot move a surface or a curve in a larger space")
        if basis is None and moving is None:
            raise ValueError("Give a ShapeControl either a basis or the moving facets")
        if basis is not None and modes is not None:
            raise ValueError("modes is for a free boundary, and does not go with a basis")
        for pair in ((0, 1), (1, 0)):
            domain.topology.create_connectivity(*(domain.topology.dim - k for k in pair))
        V = displacement_space(domain)
        self.displacement = fem.Function(V, name="displacement")
        self._nodes, self._fixed_points = wrap_function_space(V), None
        self._motion: Motion
        if basis is None:
            count = None if modes is None else whole_number("modes", modes, 1)
            self._motion = FreeBoundary(V, _checked_facets(domain, moving), count)
        else:
            self._motion = Parameters(V, self._nodes.pack(_interpolated(V, basis), "basis"))
            if moving is not None:
                self._motion.facets = _checked_facets(domain, moving)

    def __repr__(self) -> str:
        kind = "parameters" if isinstance(self._motion, Parameters) else "modes of a free boundary"
        return f"ShapeControl({self._motion.modes.shape[1]} {kind})"

    @contextmanager
    def moved(self, value: Value) -> Iterator[dolfinx.mesh.Mesh]:
        """Really move the mesh to a shape, and back when the block ends. Collective.

        In the block, ``read_field`` and ``transfer`` take a result at the moved points,
        ``write_field`` writes the moved mesh, and DOLFINx solves on it.
        """
        displacement = self._displacement_of(value)
        mesh, outermost = displacement.function_space.mesh, self._fixed_points is None
        before = mesh.geometry.x.copy()
        if outermost:
            self._fixed_points = before
        try:
            mesh.geometry.x[:] = self._fixed_points
            _require_valid(least_volume_ratio(displacement))
            mesh.geometry.x[:] += at_nodes(displacement)
            yield mesh
        finally:
            mesh.geometry.x[:] = before
            if outermost:
                self._fixed_points = None

    def write(
        self,
        path: str | os.PathLike[str],
        value: Value,
        tags: dolfinx.mesh.MeshTags | None = None,
    ) -> None:
        """Write the boundary and the moving facets of a shape, for a mesher. Collective.

        Args:
            path: A Gmsh ``.geo`` file in 2D, or an ``.stl`` file in 3D.
            value: The shape.
            tags: Tags of facets, which are written too. Each tag becomes a physical curve, or a
                named solid.
        """
        with self.moved(value) as mesh:
            write = writer_for(Path(path), mesh.topology.dim)
            outline = Outline.of(mesh, self._motion.facets, tags)
        on_root(mesh.comm, lambda: write(Path(path), outline))

    def _displacement_of(self, value: Value) -> fem.Function:
        column = self._motion.space.pack([value], "The shape")
        return self._nodes.unpack((self._motion.embedding @ column)[:, 0])


class Displacement(MappedVariable):
    """A problem's stand-in for a shape. Collective.

    Attributes:
        shape: The user's control.
        motion: How it moves the nodes.
        pull_back: Rewrites forms in terms of the stand-in.
        volume_ratio: The least det(I + ∇s) at the value that it holds.
    """

    def __init__(self, shape: ShapeControl) -> None:
        self.shape, self.motion = shape, shape._motion
        field = Variable(shape.displacement, shape.displacement.function_space.mesh, "control")
        super().__init__(field, self.motion.space, self.motion.embedding)
        self.pull_back = PullBack(self.function)
        self.volume_ratio = least_volume_ratio(self.function)

    def current(self) -> Array:
        """Return the first guess. Collective."""
        if isinstance(self.motion, FreeBoundary):
            return self.field.current()
        return np.zeros((self.space.size, 1))

    def exposed(self, form: ufl.Form) -> ufl.Form:
        """Return the form on the fixed mesh, where it shows the displacement."""
        return self.pull_back(form)

    def precondition(self, dual: Array) -> Array:
        """Turn gradients into smooth steps. Collective."""
        return self.motion.precondition(dual)

    def load(self, column: Array) -> None:
        """Give the stand-in a value, or raise ``ConvergenceError`` for bad cells. Collective."""
        if self.shape._fixed_points is not None:
            raise RuntimeError(
                "A problem moves its shape by itself, so it cannot be used inside shape.moved()"
            )
        before = self.function.x.array.copy()
        super().load(column)
        if not everywhere(self.space.comm, np.array_equal(before, self.function.x.array)):
            self.volume_ratio = least_volume_ratio(self.function)
        _require_valid(self.volume_ratio)


def _require_valid(volume_ratio: float) -> None:
    if not volume_ratio > _FLAT:
        raise ConvergenceError(
            "The shape flattens a cell or turns it inside out, so it needs a new mesh"
        )


def _interpolated(V: fem.FunctionSpace, basis: Any) -> list[fem.Function]:
    if not isinstance(basis, list | tuple) or not basis:
        raise ValueError("basis must be a list with a displacement for each parameter")
    template, found = fem.Function(V), []
    for index, given in enumerate(basis):
        found.append(template.copy())
        if isinstance(given, ufl.core.expr.Expr):
            if given.ufl_shape != template.ufl_shape:
                raise ValueError(
                    f"basis[{index}] must be a vector of length {len(template)}, but its shape is "
                    f"{given.ufl_shape}"
                )
            if any(each != V.mesh.ufl_domain() for each in ufl.domain.extract_domains(given)):
                raise ValueError(f"basis[{index}] is on another mesh. Move it with hdsa.transfer.")
            if not isinstance(given, fem.Function):
                given = fem.Expression(given, V.element.interpolation_points, V.mesh.comm)
        elif not callable(given):
            raise ValueError(f"basis[{index}] must be a displacement, not {type(given).__name__}")
        with collective_errors(V.mesh.comm):
            try:
                found[-1].interpolate(given)
            except RuntimeError as error:
                raise ValueError(
                    f"basis[{index}] must give a vector at each point: {error}"
                ) from None
    return found


def _checked_facets(mesh: dolfinx.mesh.Mesh, given: Any) -> Indices:
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    with collective_errors(mesh.comm):
        facets = np.asarray(given)
        if facets.ndim != 1 or (facets.size and facets.dtype.kind not in "iu"):
            raise ValueError("moving must be an array of facets' indices, such as tags.find(1)")
        if np.any((facets < 0) | (facets >= index_map.size_local + index_map.num_ghosts)):
            raise ValueError("moving has an index that is no facet of the mesh")
    if not mesh.comm.allreduce(facets.size):
        raise ValueError("moving has no facets")
    return np.unique(facets).astype(np.int32)
