"""Seeded problems that mix elements, measures, tags, quadrature rules, kinks and restrictions."""

import random

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from support.meshes import field, unit_mesh

# The kernels run on a few cells, so they are not worth optimising.
QUICK = {"cffi_extra_compile_args": ["-O0", "-g0"]}

LAWS = {
    "linear": lambda u, z: u - z,
    "bilinear": lambda u, z: u * z,
    "cubic": lambda u, z: u**3 - z**2,
    "smooth": lambda u, z: ufl.tanh(u + z),
    "kink": lambda u, z: ufl.max_value(u - 0.83, 0) * z**2,
    "abs": lambda u, z: abs(u - z),
    "step": lambda u, z: -ufl.conditional(u > 0.83, 1.5, 1.0) * z**2,
    "sign": lambda u, z: -ufl.sign(u - 0.83),
}


def assembled(forms, V):
    """The owned entries of a sum of linear forms, each compiled by DOLFINx alone."""
    total = fem.Function(V).x
    for form in forms:
        fem.assemble_vector(total.array, fem.form(form, jit_options=QUICK))
    total.scatter_reverse(la.InsertMode.add)
    return total.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]


def integrated(forms, comm):
    return comm.allreduce(sum(fem.assemble_scalar(fem.form(f, jit_options=QUICK)) for f in forms))


class RandomForms:
    """``residuals`` and ``costs`` have one form for each measure, and ``log`` has the choices."""

    def __init__(self, comm, seed):
        self._random, self.log = random.Random(seed), []
        self._shape = self._pick("interval", "triangle", "triangle", "quadrilateral", "tetrahedron")
        cells = {"interval": 6, "tetrahedron": 2}.get(self._shape, 4)
        self.mesh = unit_mesh(comm, self._shape, cells)
        element = self._pick(("P", 1), ("P", 1), ("P", 2), ("DG", 1), ("P", 1, (2,)))
        self.V = fem.functionspace(self.mesh, element)
        self.u, self._v = fem.Function(self.V), ufl.TestFunction(self.V)
        if control := self._pick(None, ("P", 1), ("DG", 0)):
            self.z = field(fem.functionspace(self.mesh, control), lambda x: 0.4 + np.sin(3 * x[0]))
            self._z = self.z
        else:
            self.z = fem.Constant(self.mesh, (0.7, 0.2))
            self._z = self.z[0] + self.z[1] * ufl.SpatialCoordinate(self.mesh)[0]
        self._broken = {"u": element[0] == "DG", "z": control == ("DG", 0)}
        self._tags = {}
        self.residuals = self._summed([*self._diffusion(), *(self._term() for _ in range(3))])
        fit = ufl.inner(self.u, self.u) + self._z**2
        self.costs = self._summed([(fit, ufl.dx), self._term(tested=False)])

    def _pick(self, *choices):
        self.log.append(self._random.choice(choices))
        return self.log[-1]

    def _diffusion(self):
        u, v, x = self.u, self._v, ufl.SpatialCoordinate(self.mesh)
        first = v[0] if v.ufl_shape else v
        weight = 1 + (u[0] if u.ufl_shape else u) / 9 if self._pick(False, True) else 1
        yield weight * ufl.inner(ufl.grad(u), ufl.grad(v)) / 4, ufl.dx(metadata=self._rule("dx"))
        yield 4 * ufl.inner(u, v) - (1 + 4 * x[0] + self._z) * first, ufl.dx(degree=4)
        if self._broken["u"]:
            yield 3 * ufl.jump(u) * ufl.jump(v), ufl.dS

    def _term(self, tested=True):
        kind = self._pick("dx", "dx", "ds", "dS")
        u, v = (each[0] if each.ufl_shape else each for each in (self.u, self._v))
        z = self._z
        if kind == "dS":
            u, z, v = (
                self._sided(u, self._broken["u"]),
                self._sided(z, self._broken["z"]),
                ufl.avg(v),
            )
        integrand = 0.1 * LAWS[self._pick(*LAWS)](u, z) * (v if tested else 1)
        rule = self._rule(kind)
        if kind == "dx" and self._pick(None, None, None, "quadrature element"):
            element = basix.ufl.quadrature_element(self._shape, degree=2)
            integrand *= field(fem.functionspace(self.mesh, element), lambda x: 1 + x[0])
            rule = {}
        tagging = self._pick(None, 0, 0, 1)
        if tagging is None:
            return integrand, ufl.Measure(kind, self.mesh, metadata=rule)
        return integrand, ufl.Measure(
            kind, self.mesh, 1 + tagging, rule, self._tagged(kind, tagging)
        )

    def _sided(self, value, broken):
        if broken:
            return ufl.avg(value)
        side = self._pick(None, None, "+", "-")
        return value(side) if side else value

    def _rule(self, kind):
        on_points = kind != "dx" and self._shape == "interval"
        named = [] if on_points else ["vertex", "custom"]
        named += ["GLL"] * (kind == "dx" and self._shape in ("interval", "quadrilateral"))
        choice = self._pick(None, None, 1, 1, 2, 3, *named)
        if choice == "custom":
            point = np.full((1, self.mesh.topology.dim - (kind != "dx")), 0.2)
            if kind != "dx":
                point[:] = 0.5 if self.mesh.topology.dim == 2 else 1 / 3
            return {
                "quadrature_rule": "custom",
                "quadrature_points": point,
                "quadrature_weights": np.array([0.25]),
            }
        if isinstance(choice, str):
            return {"quadrature_rule": choice, "quadrature_degree": 1}
        return {} if choice is None else {"quadrature_degree": choice}

    def _tagged(self, kind, tagging):
        dimension = self.mesh.topology.dim - (kind != "dx")
        if (kind, tagging) not in self._tags:
            sign = 2 * tagging - 1
            found = mesh.locate_entities(
                self.mesh, dimension, lambda x: sign * (x[0] - 0.5) > -0.01
            )
            self._tags[kind, tagging] = mesh.meshtags(self.mesh, dimension, found, 1 + tagging)
        return self._tags[kind, tagging]

    @staticmethod
    def _summed(terms):
        forms = {}
        for integrand, measure in terms:
            key = measure.integral_type(), measure.subdomain_id(), str(measure.metadata())
            forms[key] = forms.get(key, 0) + integrand * measure
        return list(forms.values())
