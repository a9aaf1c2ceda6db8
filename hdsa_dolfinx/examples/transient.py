"""The transient example."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx.examples.example import Example, require_mesh
from hdsa_dolfinx.problems.transient import TransientProblem


def transient_1d(comm: MPI.Intracomm, cells: int = 99, steps: int = 50) -> Example:
    """Return a steady source that drives a heat equation, with two runs. Collective."""
    require_mesh(comm, cells, 1, whole_number("steps", steps, 1))
    domain = mesh.create_unit_interval(comm, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, old, z, shape, ramp = (fem.Function(V, name=n) for n in ("u", "old", "z", "shape", "ramp"))
    shape.interpolate(lambda x: np.exp(-10 * (x[0] - 0.5) ** 2))
    ramp.interpolate(lambda x: x[0])
    t, dt = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    w = ufl.TestFunction(V)

    def model(speed: float) -> TransientProblem:
        rate = (u - old) / dt + fem.Constant(domain, speed) * u.dx(0) - z
        return TransientProblem(
            (rate * w + u.dx(0) * w.dx(0)) * dx,
            state=u,
            old_state=old,
            control=z,
            times=np.linspace(0, 1, steps + 1),
            time=t,
            step_size=dt,
            running_cost=((u - 0.2 * t**2 * shape) ** 2 + 1e-3 * z**2) / 2 * dx,
        )

    return Example(model(0.0), model(1.0), lambda optimum: [optimum, ramp.copy()])
