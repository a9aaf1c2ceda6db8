"""A high-fidelity code that knows nothing of FEniCSx or of this library.

    python external_solver.py SOURCE.vtu STATE.vtu [CELLS]

It finds the temperature of a steel plate in 3D, with three cooling ribs underneath. The top face
takes the heat flux in SOURCE.vtu, and the left end is held at the room's temperature. All other
faces lose heat by convection and radiation, and the conductivity grows with the temperature.
Units are SI, and temperatures are rises above the room's.
"""

import sys

import meshio
import numpy as np
import skfem
from skfem.helpers import dot, grad

LENGTH, WIDTH, THICKNESS, RIB_HEIGHT, ROOM = 0.2, 0.1, 0.005, 0.015, 293.0
RIBS = [(0.06, 0.065), (0.11, 0.115), (0.16, 0.165)]
FILM, EMISSION = 10.0, 0.6 * 5.67e-8


def ribbed_plate(cells):
    x, y = np.linspace(0, LENGTH, cells + 1), np.linspace(0, WIDTH, cells // 2 + 1)
    z = np.r_[np.linspace(-THICKNESS - RIB_HEIGHT, -THICKNESS, 4), -THICKNESS / 2, 0]
    block = skfem.MeshHex.init_tensor(np.unique(np.r_[x, np.ravel(RIBS)].round(9)), y, z)
    return block.restrict(
        lambda p: (p[2] > -THICKNESS) | np.any([(a < p[0]) & (p[0] < b) for a, b in RIBS], axis=0)
    )


def heat_input(path, top):
    """Integrate the file's piecewise linear flux over the top face."""
    file = meshio.read(path)
    plane = skfem.MeshTri(file.points[:, :2].T.copy(), file.cells_dict["triangle"].T.copy())
    flux = skfem.Basis(plane, skfem.ElementTriP1()).interpolator(file.point_data["control"].ravel())
    values = np.array([flux(x[:2]) for x in top.global_coordinates().value.transpose(2, 0, 1)]).T
    return skfem.LinearForm(lambda v, w: w.flux * v).assemble(top, flux=values)


@skfem.BilinearForm
def conduction(u, v, w):
    return (15 + 0.015 * w.last) * dot(grad(u), grad(v))


@skfem.BilinearForm
def losses(u, v, w):
    """The loss at the last temperature, over that temperature."""
    absolute = ROOM + w.last
    return (FILM + EMISSION * (absolute + ROOM) * (absolute**2 + ROOM**2)) * u * v


def solve(mesh, source):
    solid = skfem.Basis(mesh, skfem.ElementHex1(), intorder=3)
    skin = solid.boundary(intorder=3)
    load = heat_input(source, solid.boundary(mesh.facets_satisfying(lambda p: p[2] == 0), 3))
    held, T = solid.get_dofs(lambda p: p[0] == 0), solid.zeros()
    for iteration in range(1, 101):
        matrix = conduction.assemble(solid, last=T) + losses.assemble(skin, last=T)
        change = skfem.solve(*skfem.condense(matrix, load, D=held)) - T
        T += 0.7 * change
        print(f"Iteration {iteration}: the largest change is {abs(change).max():.2e} K")
        if abs(change).max() < 1e-4:
            return T
    sys.exit("The fixed-point iteration did not converge")


if __name__ == "__main__":
    mesh = ribbed_plate(int(sys.argv[3]) if len(sys.argv) > 3 else 40)
    mesh.save(sys.argv[2], {"temperature": solve(mesh, sys.argv[1]).astype(np.float32)})
