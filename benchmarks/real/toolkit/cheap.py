"""The cheap model's side of a pair: its mesh, its control, its problem and its objective."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike
from ufl import dx, grad, inner
from ufl.core.expr import Expr

import hdsa_dolfinx as hdsa

from .objectives import Mismatch, Objective, Running
from .shapes import Shape, everywhere
from .transfer import interpolation


class Cheap:
    """A model on an interval, a rectangle or a cuboid. One of four methods poses its problem.

    The control `z` is `controls` numbers, or else a P1 field. Either starts at `start`.
    """

    def __init__(
        self,
        size: Sequence[float],
        cells: Sequence[int],
        *,
        controls: int | None = None,
        components: int = 1,
        element: tuple[str, int] | ufl.AbstractFiniteElement = ("Lagrange", 1),
        start: float = 0.0,
    ) -> None:
        dim, comm = len(size), MPI.COMM_SELF
        if dim == 1:
            self.mesh = mesh.create_interval(comm, cells[0], [0.0, size[0]])
        else:
            create = mesh.create_rectangle if dim == 2 else mesh.create_box
            self.mesh = create(comm, [np.zeros(dim), np.array(size, float)], cells)
        self._volume, self._element = float(np.prod(size)), element
        if isinstance(element, tuple):
            shape = (components,) if components > 1 else ()
            self.V = fem.functionspace(self.mesh, (*element, shape))
            self.points = self.V.tabulate_dof_coordinates()[:, :dim].T
        else:
            self.V = fem.functionspace(self.mesh, element)
        self.u, self.v = fem.Function(self.V, name="u"), ufl.TestFunction(self.V)
        self.times: np.ndarray | None = None
        self.is_field = controls is None
        self._control_measure, self._entity_maps = dx, None
        self._clamps: list[tuple[fem.Constant, Shape]] = []
        if controls is None:
            self._set_control_field(self.mesh, start)
        else:
            self.z = self.constant(np.full(controls, start))
            self.control_points = np.arange(controls, dtype=float)[None]
            self.control_mass = sp.eye_array(controls, format="csr")
            self.start = np.full(controls, start)

    def move_control_to(self, edge: ufl.Measure) -> None:
        """Put the control field on a sub-mesh: a tagged part of the boundary that runs along x."""
        facets = edge.subdomain_data().find(edge.subdomain_id())
        wall, entity_map, _, _ = mesh.create_submesh(self.mesh, 1, facets)
        self._set_control_field(wall, self.start[0])
        self._control_measure, self._entity_maps = edge, [entity_map]

    def move_control_to_values_on(self, parts: Sequence[Shape]) -> None:
        """Make each number of a steady problem's control the state's value on a part."""
        self._clamps = [(self.constant(s), part) for s, part in zip(self.start, parts, strict=True)]
        self.z = ufl.as_vector([value for value, _ in self._clamps])

    def constant(self, value: ArrayLike) -> fem.Constant:
        """Return a Constant, so that pairs which differ in a number share a compiled form."""
        return fem.Constant(self.mesh, np.asarray(value, float))

    def field(self, shape: Shape, element: tuple[str, int] | None = None) -> fem.Function:
        """Interpolate a scalar or vector function, by default in the state's element."""
        value_shape = np.shape(shape(np.zeros((3, 1))))[:-1]
        made = fem.Function(
            fem.functionspace(self.mesh, (*(element or self._element), value_shape))
        )
        made.interpolate(lambda x: np.asarray(shape(x), float))
        return made

    def cellwise(self, shape: Shape) -> fem.Function:
        """Return a function's values at the cells' midpoints."""
        return self.field(shape, ("DG", 0))

    def weighted(self, terms: Sequence[Expr]) -> Expr:
        """Return the sum of the terms, each times its entry of the control."""
        products = [self.z[i] * term for i, term in enumerate(terms)]
        return sum(products[1:], products[0])

    def boundary(self, *parts: Shape) -> ufl.Measure:
        """Return `ds`, with disjoint parts of the boundary tagged 1, 2 and so on."""
        dim = self.mesh.topology.dim - 1
        self.mesh.topology.create_connectivity(dim, dim + 1)
        found = [mesh.locate_entities_boundary(self.mesh, dim, part) for part in parts]
        values = np.repeat(np.arange(1, len(parts) + 1, dtype=np.int32), [len(f) for f in found])
        facets, first = np.unique(np.concatenate(found), return_index=True)
        tags = mesh.meshtags(self.mesh, dim, facets, values[first])
        return ufl.Measure("ds", self.mesh, subdomain_data=tags)

    def diffusion(self, coefficient: float | Expr = 1.0) -> ufl.Form:
        """Return the weak form of -∇·(coefficient ∇u)."""
        k = coefficient if isinstance(coefficient, Expr) else self.constant(coefficient)
        return inner(k * grad(self.u), grad(self.v)) * dx

    def tracking(
        self, target: Shape, where: Shape = everywhere, of: Expr | None = None
    ) -> ufl.Form:
        """Return half the squared distance of the state, or of an expression, from a target."""
        error = (self.u if of is None else of) - self.field(target)
        return self.cellwise(where) * inner(error, error) / 2 * dx

    def steady(
        self,
        residual: ufl.Form,
        cost: ufl.Form,
        price: float,
        *,
        nominal: float = 0.0,
        zero_on: Shape | None = None,
    ) -> None:
        """Pose the problem of minimising cost + ½ price ‖z - nominal‖²."""
        total = self._set_objective(cost, price, nominal)
        control = [value for value, _ in self._clamps] or self.z
        bcs = self._bcs(zero_on) + [
            fem.dirichletbc(value, fem.locate_dofs_geometrical(self.V, part), self.V)
            for value, part in self._clamps
        ]
        self.problem = hdsa.SteadyProblem(
            residual, total, self.u, control, bcs, entity_maps=self._entity_maps
        )

    def matching(
        self,
        residual: ufl.Form,
        forms: Sequence[ufl.Form],
        targets: Sequence[float],
        price: float,
        *,
        nominal: float,
        bcs: Sequence[fem.DirichletBC],
    ) -> None:
        """Pose the steady problem of bringing linear forms of the state to their targets."""
        self.objective = Mismatch(forms, self.u, targets, price * self.control_mass, nominal)

        def total(spent: Expr, *values: Expr) -> Expr:
            return spent + sum((a - b) ** 2 for a, b in zip(values, targets, strict=True)) / 2

        objective = [self._spent(price, nominal), *forms], total
        self.problem = hdsa.SteadyProblem(residual, objective, self.u, self.z, bcs)

    def transient(
        self,
        residual: ufl.Form,
        final_cost: ufl.Form,
        price: float,
        *,
        time: fem.Constant,
        times: np.ndarray,
        zero_on: Shape | None = None,
        from_control: bool = False,
    ) -> None:
        """Pose ∂u/∂t + residual = 0 in implicit Euler steps, from rest or from the control."""
        self._pose_in_time(
            residual,
            time,
            times,
            final_cost=self._set_objective(final_cost, price, 0.0),
            initial_state=self.z if from_control else None,
            bcs=self._bcs(zero_on),
        )

    def scheduled(
        self,
        residual: ufl.Form,
        running_cost: ufl.Form,
        price: float,
        *,
        time: fem.Constant,
        times: np.ndarray,
    ) -> None:
        """Pose the same from rest, with a cost over all times and numbers that vary in time.

        A flat control holds one time after another.
        """
        total = running_cost + self._spent(price, 0.0)
        self._pose_in_time(residual, time, times, running_cost=total, control_varies=True)
        trapezoid = np.convolve(np.diff(times), [0.5, 0.5])
        self.control_mass = sp.kron(sp.diags_array(trapezoid), self.control_mass, format="csr")
        self.start, self.is_field = np.tile(self.start, len(times)), True
        self.control_points = np.arange(len(self.start), dtype=float)[None]
        copy, clock = fem.Function(self.V), self.constant(0)
        own_cost = ufl.replace(running_cost, {self.u: copy, time: clock})
        self.objective = Running(own_cost, copy, clock, times, trapezoid, price * self.control_mass)

    def control_at(self, points: np.ndarray) -> sp.csr_array:
        """Return the matrix that reads the control field at points, by their first coordinates."""
        within = points[: len(self.control_points)]
        return interpolation(self.control_points, self._control_cells, within)

    def as_state(self, flat: np.ndarray) -> fem.Function | hdsa.TimeSeries:
        """Return a flat state as the library takes it."""
        snapshots = []
        for values in flat.reshape(-1, len(self.u.x.array)):
            snapshots.append(fem.Function(self.V))
            snapshots[-1].x.array[:] = values
        return snapshots[0] if self.times is None else hdsa.TimeSeries(self.times, snapshots)

    def flatten(self, control: fem.Function | np.ndarray | hdsa.TimeSeries) -> np.ndarray:
        """Return a control from the library as a new flat array."""
        if isinstance(control, hdsa.TimeSeries):
            return np.concatenate([control[k] for k in range(len(control.times))])
        return np.array(control.x.array if self.is_field else control)

    def _pose_in_time(
        self, residual: ufl.Form, time: fem.Constant, times: np.ndarray, **options: Any
    ) -> None:
        old, step, self.times = fem.Function(self.V), self.constant(times[1]), times
        self.problem = hdsa.TransientProblem(
            inner(self.u - old, self.v) / step * dx + residual,
            state=self.u,
            old_state=old,
            control=self.z,
            times=times,
            time=time,
            step_size=step,
            entity_maps=self._entity_maps,
            **options,
        )

    def _set_control_field(self, domain: mesh.Mesh, start: float) -> None:
        Z = fem.functionspace(domain, ("Lagrange", 1))
        self.z = fem.Function(Z, name="z")
        self.z.x.array[:] = self.start = np.full(len(self.z.x.array), start)
        self.control_points = Z.tabulate_dof_coordinates()[:, : domain.topology.dim].T
        self._control_cells = Z.dofmap.list.T
        mass = fem.assemble_matrix(fem.form(ufl.TrialFunction(Z) * ufl.TestFunction(Z) * dx))
        self.control_mass = sp.csr_array(mass.to_dense())

    def _set_objective(self, cost: ufl.Form, price: float, nominal: float) -> ufl.Form:
        # The library reads its first guess from `u`, so the scorer must write elsewhere.
        copy = fem.Function(self.V)
        own_cost = ufl.replace(cost, {self.u: copy})
        self.objective = Objective(own_cost, copy, price * self.control_mass, nominal)
        return cost + self._spent(price, nominal)

    def _spent(self, price: float, nominal: float) -> ufl.Form:
        offset = self.z - self.constant(np.full(self.z.ufl_shape, nominal))
        density = self.constant(price if self.is_field else price / self._volume)
        return density * inner(offset, offset) / 2 * self._control_measure

    def _bcs(self, where: Shape | None) -> list[fem.DirichletBC]:
        if where is None:
            return []
        return [fem.dirichletbc(fem.Function(self.V), fem.locate_dofs_geometrical(self.V, where))]
