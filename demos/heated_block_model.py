"""The mesh and the two models of `heated_block.py`.

A block is heated from within and cooled by a bore. The cheap model has a constant conductivity and
convective losses. The accurate one adds a conductivity that grows with the temperature, and
radiation. Temperatures are rises above the ambient one, in units of it.
"""

import dolfinx.io.gmsh
import gmsh
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import hdsa_dolfinx as hdsa

BORE, OUTSIDE = 1, 2


def write_mesh(path, cell_size):
    """Mesh the block with tetrahedra. Call it on one rank."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
    shapes = gmsh.model.occ
    block, bore = shapes.addBox(0, 0, 0, 2, 1, 0.5), shapes.addCylinder(0.5, 0.5, 0, 0, 0, 0.5, 0.2)
    [(_, solid)], _ = shapes.cut([(3, block)], [(3, bore)])
    shapes.synchronize()
    faces = [tag for _, tag in gmsh.model.getEntities(2)]
    curved = [tag for tag in faces if gmsh.model.getType(2, tag) == "Cylinder"]
    gmsh.model.addPhysicalGroup(3, [solid], 1)
    gmsh.model.addPhysicalGroup(2, curved, BORE)
    gmsh.model.addPhysicalGroup(2, [tag for tag in faces if tag not in curved], OUTSIDE)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


def build_models(comm, path):
    """Return the cheap problem, the accurate one, and the Dirichlet conditions they share."""
    mesh_data = dolfinx.io.gmsh.read_from_msh(path, comm, gdim=3)
    domain, facets = mesh_data.mesh, mesh_data.facet_tags
    outside = ufl.Measure("ds", domain, OUTSIDE, subdomain_data=facets)
    V = fem.functionspace(domain, ("Lagrange", 1))
    T, source, v = fem.Function(V, name="T"), fem.Function(V, name="source"), ufl.TestFunction(V)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 2, facets.find(BORE)), V)]

    target = fem.Function(V)
    target.interpolate(lambda x: np.exp(-2 * (x[0] - 1.5) ** 2 - (x[1] - 0.5) ** 2))
    objective = ((T - target) ** 2 + 1e-3 * source**2) / 2 * dx

    def problem(conductivity, loss):
        residual = (conductivity * inner(grad(T), grad(v)) - source * v) * dx + loss * v * outside
        # Above 40,000 unknowns the default solver is a Krylov method with GAMG.
        return hdsa.SteadyProblem(residual, objective, state=T, control=source, bcs=bcs)

    cheap = problem(1.0, 0.5 * T)
    accurate = problem(1 + 0.3 * T, 0.5 * T + 0.02 * ((1 + T) ** 4 - 1))
    return cheap, accurate, bcs
