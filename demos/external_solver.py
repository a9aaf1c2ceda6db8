"""A high-fidelity code that knows nothing of FEniCSx or of this library.

    python external_solver.py CONTROL.vtu STATE.vtu

It solves -∇·((1 + u/20) ∇u) + (3, 1)·∇u = z on the unit square, with u = 0 on the boundary, by
quadratic elements on a graded mesh. It writes u in single precision, and prints the objective.
"""

import sys

import meshio
import numpy as np
import skfem
from skfem.helpers import dot, grad


@skfem.BilinearForm
def transport(u, v, w):
    return (1 + w.last / 20) * dot(grad(u), grad(v)) + (3 * grad(u)[0] + grad(u)[1]) * v


@skfem.Functional
def objective(w):
    target = 10 * np.exp(-25 * ((w.x[0] - 0.45) ** 2 + (w.x[1] - 0.55) ** 2))
    return (w.u - target) ** 2 / 2 + 1e-5 * w.z**2 / 2


def read_control(path, basis):
    """Evaluate the file's piecewise linear field at the quadrature points."""
    file = meshio.read(path)
    mesh = skfem.MeshTri(file.points[:, :2].T.copy(), file.cells_dict["triangle"].T.copy())
    field = skfem.Basis(mesh, skfem.ElementTriP1()).interpolator(file.point_data["source"].ravel())
    return np.array([field(x) for x in basis.global_coordinates().value.transpose(2, 0, 1)]).T


def solve(basis, z):
    load = skfem.LinearForm(lambda v, w: w.z * v).assemble(basis, z=z)
    u = basis.zeros()
    for _ in range(50):
        last, matrix = u, transport.assemble(basis, last=basis.interpolate(u))
        u = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))
        if np.abs(u - last).max() <= 1e-9 * np.abs(u).max():
            return u
    sys.exit("The fixed-point iteration did not converge")


if __name__ == "__main__":
    even = np.linspace(0, 1, 24)
    ticks = even + 0.08 * np.sin(2 * np.pi * even)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP2())
    z = read_control(sys.argv[1], basis)
    u = solve(basis, z)
    points = np.column_stack([*basis.doflocs, np.zeros(basis.N)]).astype(np.float32)
    cells, data = [("triangle6", basis.element_dofs.T)], {"temperature": u.astype(np.float32)}
    meshio.write_points_cells(sys.argv[2], points, cells, point_data=data)
    print(objective.assemble(basis, u=basis.interpolate(u), z=z))
