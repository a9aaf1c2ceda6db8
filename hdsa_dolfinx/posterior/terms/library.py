"""Candidates laid out as one vector of coefficients, and the subsets of it that compete."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import comb

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from numpy.polynomial.legendre import legvander

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.posterior.terms.candidate import Candidate
from hdsa_dolfinx.prior.metric import extent
from hdsa_dolfinx.problems.forms.perturbation import Perturbation, TimedTerm, VaryingTerm
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.problems.forms.weak_form import WeakForm

type Mask = npt.NDArray[np.bool_]

# The highest degree of a coefficient that varies, by the dimension.
_DEGREES = {1: 12, 2: 7, 3: 4}
# The optimiser would exploit a detailed gain on the control wherever no run has tested it.
_LOW_DEGREE_KINDS = {"gain": 2, "boundary": 2, "anisotropy": 3}
_JOINT_DEGREE = 3
# Along one axis, this many times the degree costs about as much.
_LAYER_DETAIL = 3
# The most entries in one run's sensitivities, by the dimension. In 3D each costs much more.
_BUDGETS = {1: 3e7, 2: 3e7, 3: 4e6}
_POSITIVE_KINDS = ("flux", "cross flux", "storage", "gain")
_TIMED_KINDS = ("flux", "gain", "advection", "reaction", "source", "boundary")


@dataclass(frozen=True)
class Entry:
    """A candidate's place in the coefficients.

    Attributes:
        candidate: The candidate.
        columns: Its coefficients.
        term: Its form, with the modes in time or in space if it varies.
        along: The one axis along which it varies, as layers do.
    """

    candidate: Candidate
    columns: slice
    term: ufl.Form | TimedTerm | VaryingTerm
    along: str = ""

    @property
    def kind(self) -> str:
        """The name that it shares with the entries that are tried together."""
        if isinstance(self.term, TimedTerm):
            return "time"
        return self.candidate.basis or self.candidate.varies + self.along

    @property
    def special(self) -> bool:
        """Whether it takes part only in the hypotheses of its own kind."""
        return bool(self.along or self.candidate.basis or isinstance(self.term, TimedTerm))


class Library:
    """Candidates with a coefficient each, and perhaps polynomials on top of that. Collective.

    Args:
        weak: The residual that they are for.
        candidates: The candidates.
        degree: The highest degree for those that may vary. With 0, the bases are left out too.

    Attributes:
        entries: Those that are uniform in space, and then the others.
        degrees: The polynomial degree of each coefficient's mode. In a basis it is 1.
        owners: The entry of each coefficient.
        perturbation: All the entries, as one form.
    """

    def __init__(self, weak: WeakForm, candidates: Sequence[Candidate], degree: int = 0) -> None:
        self._weak, self._templates = weak, dict[tuple[str, int], Variable]()
        self.entries: list[Entry] = []
        self.degrees = np.empty(0, dtype=int)
        for each in candidates:
            if each.uniform and each.modes is None and (degree or not each.basis):
                self._add(each, each.form, [int(bool(each.basis))])
        for each in candidates:
            if each.modes is not None:
                term = VaryingTerm(each.form, self._field(("DG", 0)), each.modes, True)
                self._add(each, term, [0] * each.modes.shape[1])
        if degree:
            varying = [each for each in candidates if each.varies]
            self._add_in_time(varying, degree)
            self._add_in_space(varying, degree)
        counts = [entry.columns.stop - entry.columns.start for entry in self.entries]
        self.owners = np.repeat(np.arange(len(counts)), counts)
        self._kinds = np.array([entry.kind for entry in self.entries])[self.owners]
        self.perturbation = self._perturbation(self.entries)

    def hypotheses(self) -> list[Mask]:
        """Return the subsets of the coefficients that validation chooses from, simplest first.

        A few runs cannot tell several fields apart, so one kind at a time has high degrees. And
        no subset has a factor on both the flux and the source, with which the fit runs to 0 = 0.
        """
        plain, sides, kinds = self.degrees == 0, self.sides, self._kinds
        general = np.array([not entry.special for entry in self.entries])[self.owners]
        masks = [plain, general & (self.degrees <= 1)]
        for kind in dict.fromkeys(kinds[~plain].tolist()):
            if kind not in _LOW_DEGREE_KINDS:
                masks += [
                    (kinds == kind) | (sides != ""),
                    (kinds == kind) | plain,
                    (kinds == kind) | masks[1],
                ]
        masks.append(general & (self.degrees <= _JOINT_DEGREE))
        left_out = ("source", "flux") if "flux" in sides else ("flux",)
        masks = [mask & (sides != side) for mask in masks for side in left_out]
        return list({mask.tobytes(): mask for mask in masks}.values())

    def extensions(self, mask: Mask) -> list[Mask]:
        """Return a subset with each further kind added, for a model that lacks two things."""
        left = (self.degrees > 0) & ~mask
        kinds = dict.fromkeys(self._kinds[left].tolist())
        return [mask | (left & (self._kinds == kind)) for kind in kinds]

    @property
    def can_cancel(self) -> Mask:
        """Which coefficients belong to a basis that can cancel one side of an equation."""
        candidates = [entry.candidate for entry in self.entries]
        return np.array([bool(each.basis and each.scales) for each in candidates])[self.owners]

    @property
    def sides(self) -> npt.NDArray[np.str_]:
        """For each coefficient, the side of its equation that it scales uniformly, if any."""
        sides = np.array([entry.candidate.scales for entry in self.entries])[self.owners]
        return np.where(self.degrees == 0, sides, "")

    def used(self, coefficients: Array) -> list[Entry]:
        """Return the entries whose coefficients are not all zero."""
        return [entry for entry in self.entries if coefficients[entry.columns].any()]

    def pruned(self, coefficients: Array) -> Perturbation:
        """Return those entries alone, set to the coefficients. Collective.

        A model without the others is quicker to assemble, and linear if the terms are.
        """
        entries = self.used(coefficients)
        # With fields of its own, so that later loads of the whole library leave it alone.
        perturbation = self._perturbation([_with_own_field(entry) for entry in entries])
        perturbation.load(np.concatenate([coefficients[entry.columns] for entry in entries]))
        return perturbation

    def _perturbation(self, entries: list[Entry]) -> Perturbation:
        terms = [entry.term for entry in entries]
        uniform = [term for term in terms if not isinstance(term, VaryingTerm)]
        varying = [term for term in terms if isinstance(term, VaryingTerm)]
        return Perturbation(uniform, self._weak.state, self._weak.compiler, varying)

    def _add(
        self,
        candidate: Candidate,
        term: ufl.Form | TimedTerm | VaryingTerm,
        degrees: Sequence[int],
        along: str = "",
    ) -> None:
        start = len(self.degrees)
        self.entries.append(Entry(candidate, slice(start, start + len(degrees)), term, along))
        self.degrees = np.append(self.degrees, np.array(degrees, dtype=int))

    def _field(self, element: tuple[str, int]) -> Variable:
        if element not in self._templates:
            mesh = self._weak.state.mesh
            function = fem.Function(fem.functionspace(mesh, element))
            self._templates[element] = Variable(function, mesh, "coefficient")
        return self._templates[element].twin("coefficient")

    def _add_in_time(self, candidates: list[Candidate], degree: int) -> None:
        if (clock := self._weak.clock) is None:
            return
        top = min(_DEGREES[1], _LAYER_DETAIL * degree, len(clock.times) - 2)
        for each in candidates:
            if top and each.varies in _TIMED_KINDS:
                last = min(top, _LOW_DEGREE_KINDS["gain"]) if each.varies == "gain" else top
                self._add(each, TimedTerm(each.form, clock, last), range(1, last + 1))

    def _add_in_space(self, candidates: list[Candidate], degree: int) -> None:
        template = self._field(("Lagrange", 1))
        x = _box_coordinates(template.function.function_space)
        general, layered = {"": _polynomials(list(x.values()), degree)}, {}
        if len(x) > 1:
            top = min(_DEGREES[1], _LAYER_DETAIL * degree)
            layered = {axis: _polynomials([values], top) for axis, values in x.items()}
        for each in candidates:
            for along, (modes, degrees) in (
                general | (layered if each.varies == "flux" else {})
            ).items():
                keep = degrees <= _LOW_DEGREE_KINDS.get(each.varies, np.inf)
                field = template.twin(each.name)
                term = VaryingTerm(each.form, field, modes[:, keep], each.varies in _POSITIVE_KINDS)
                self._add(each, term, degrees[keep].tolist(), along)


def _with_own_field(entry: Entry) -> Entry:
    if not isinstance(term := entry.term, VaryingTerm):
        return entry
    return replace(entry, term=replace(term, field=term.field.twin(term.field.name)))


def affordable_degree(weak: WeakForm, candidates: Sequence[Candidate], rows: int) -> int:
    """Return the degree to which coefficients can vary, for a state with so many unknowns."""
    mesh = weak.state.mesh
    dimension, nodes = mesh.topology.dim, mesh.topology.index_map(0).size_global
    fields = sum(each.varies not in ("", *_LOW_DEGREE_KINDS) for each in candidates)
    for degree in range(_DEGREES[dimension], 1, -1):
        modes = comb(degree + mesh.geometry.dim, degree)
        if 3 * modes <= nodes and fields * modes * rows <= _BUDGETS[dimension]:
            return degree
    return 1


def _box_coordinates(V: fem.FunctionSpace) -> dict[str, Array]:
    """Return the dofs' coordinates from -1 to 1, along each axis on which the mesh extends."""
    low, high = extent(V.mesh)
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    axes = np.flatnonzero(high - low > 1e-9 * np.max(high - low))
    return {"xyz"[k]: 2 * (x[:, k] - low[k]) / (high[k] - low[k]) - 1 for k in axes}


def _polynomials(x: list[Array], top: int) -> tuple[Array, npt.NDArray[np.intp]]:
    """Return products of Legendre polynomials with the mean square 1, and their degrees from 1."""
    powers = np.array(sorted(product(range(top + 1), repeat=len(x)), key=sum)[1:])
    powers = powers[powers.sum(axis=1) <= top]
    along_axes = legvander(np.column_stack(x), top) * np.sqrt(2 * np.arange(top + 1) + 1)
    modes: Array = np.prod(along_axes[:, np.arange(len(x)), powers], axis=2, dtype=np.float64)
    return modes, powers.sum(axis=1)
