"""Initial hyper-parameters from the data."""

import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import collective_errors, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.factory import per_component, unit_covariance
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.prior.conservation import conserving_part
from hdsa_dolfinx.prior.covariances import time_weights
from hdsa_dolfinx.prior.data import DiscrepancyData, with_members
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters, checked_value, require_known
from hdsa_dolfinx.prior.provenance import OF_THE_CONTROL, Origin, Provenance
from hdsa_dolfinx.prior.slope_variance import SlopeVariance
from hdsa_dolfinx.prior.smoothness import ComponentData, smoothness_of
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.spaces.base import Space

_NOISE_SHARE = 1e-3
# What centring leaves of a constant is rounding.
_ROUNDING = 1e-10
_INFLATED = 2.0
_NEVER_ESTIMATED = ("anisotropy_u", "anisotropy_z", "robin")

# Keeps the solvers of the last estimation alive with its data, so that the prior finds them set up.
_last_covariances: weakref.WeakKeyDictionary[DiscrepancyData, list[Covariance]] = (
    weakref.WeakKeyDictionary()
)


@event("Estimate", "Estimating the hyper-parameters")
def estimate_hyperparameters(
    data: DiscrepancyData,
    problem: Problem | None = None,
    seed: int = 0,
    *,
    max_model_solves: int = 64,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "hdsa_covariance_",
    **pinned: Any,
) -> Hyperparameters:
    """Set the prior from the data. Collective.

    Each β follows from a correlation length. α_u makes prior samples as large as d₁, and α_z makes
    them change with the control as much as the low-fidelity state does. Print the result to see
    where each value came from.

    Degenerate data are handled thus. For a constant offset, the uncentred norm sets α_u and the
    domain's size sets β_u. A component with no discrepancy gets α_u = 0, and stays zero. If only d₁
    is zero, the other runs set α_u. If z̃ is zero, an error asks for ``control_scale``, and if one
    component of it is, that takes the largest one's scale. With one run and no problem, α_z is a
    guess.

    Args:
        data: The runs.
        problem: The low-fidelity problem. Without it, α_z comes from the change between the runs.
        seed: The seed of the randomised estimators.
        max_model_solves: The most forward solves for α_z, per component of the control. A linear
            model takes 8, beside 48 tangent solves.
        petsc_options: Options for the elliptic solves. They apply on top of CG with GAMG.
        petsc_options_prefix: The prefix under which options are read from PETSc's database.
        **pinned: Any attribute of ``Hyperparameters``, such as ``beta_z=0.02`` or ``alpha_t=1``. It
            is kept, and later values are derived from it. In a sequence with an entry per
            component, ``None`` leaves that one to be estimated.
    """
    if not isinstance(data, DiscrepancyData):
        raise TypeError(f"Expected DiscrepancyData, not {type(data).__name__}")
    data.require_whole()
    given = data
    if problem is not None:
        data.require_spaces_of(problem)
        data = with_members(data, problem.state_space)
    with collective_errors(data.comm):
        whole_number("seed", seed)
        whole_number("max_model_solves", max_model_solves, 8)
        options = SolverOptions(petsc_options, petsc_options_prefix)
        estimation = _Estimation(data, pinned, seed, options)
    sizes = estimation.estimate_state()
    estimation.estimate_control(sizes, problem, max_model_solves)
    _last_covariances[given] = estimation.covariances
    return estimation.result()


class _Estimation:
    """Holds each component's values as they are pinned or found."""

    def __init__(
        self, data: DiscrepancyData, pinned: Mapping[str, Any], seed: int, options: SolverOptions
    ) -> None:
        require_known(pinned)
        self._data, self._seed, self._options = data, seed, options
        pinned = {name: value for name, value in pinned.items() if value is not None}
        self._settings = {
            n: checked_value(n, pinned.pop(n)) for n in _NEVER_ESTIMATED if n in pinned
        }
        self._robin = self._settings.get("robin", False)
        # A control in time has values of its own only beside a state in time.
        self._control_suffix = "" if data.state_space.times is None else "_z"
        self.covariances: list[Covariance] = []
        self._origins: dict[str, dict[int, Origin]] = {}
        for name, value in pinned.items():
            self._pin(name, value)

    def _pin(self, name: str, value: Any) -> None:
        data = self._data
        in_time = name.startswith(("alpha_t", "beta_t"))
        of_control = name in OF_THE_CONTROL or (in_time and data.state_space.times is None)
        space = data.control_space if of_control else data.state_space
        count = len(space.components)
        if in_time and space.times is None:
            raise ValueError(f"{name} is pinned, but the data that it is for do not vary in time")
        if name.startswith("alpha_t"):
            assert space.times is not None
            rows = time_weights(name, checked_value(name, value), count, len(space.times))
            entries = [tuple(row.tolist()) for row in rows]
        else:
            entries = per_component(name, value, count)
        self._origins[name] = {
            index: Origin(checked_value(name, entry), "pinned")
            for index, entry in enumerate(entries)
            if entry is not None
        }

    def _find(self, name: str, index: int, estimate: Callable[..., Origin], *args: Any) -> Origin:
        known = self._origins.setdefault(name, {})
        if index not in known:
            known[index] = estimate(*args)
        return known[index]

    def estimate_state(self) -> Array:
        """Find β_u, α_t, β_t, α_u and α_d, and return ‖d₁‖ for each component."""
        data, sizes = self._data, []
        centered_data = data.centered
        for index, part in enumerate(data.state_space.components):
            name = data.state_names[index]
            # Correlations ignore the mean, and a constant is still exactly one before centring.
            given = data.discrepancies.array[part.rows]
            raw = ComponentData(name, part.space, given)
            centered = ComponentData(name, part.space, centered_data[part.rows])
            size, mean_size, source = _magnitudes(name, part.space, centered_data[part.rows], given)
            found = {"beta": self._find("beta_u", index, raw.beta)}
            if part.space.times is not None:
                found["alpha_t"] = self._find("alpha_t", index, centered.alpha_t)
                found["beta_t"] = self._find("beta_t", index, raw.beta_t)
            self._find("alpha_u", index, self._alpha_u, index, found, size, source)
            noise = (_NOISE_SHARE * mean_size) ** 2
            self._find("alpha_d", index, Origin, noise, "0.1% of the data's mean norm, squared")
            sizes.append(size)
        return np.array(sizes)

    def _alpha_u(self, index: int, found: dict[str, Origin], size: float, source: str) -> Origin:
        if size == 0:
            return Origin(0.0, source)
        part = self._data.state_space.components[index]
        smoothness = smoothness_of(found, self._settings.get("anisotropy_u"), self._robin)
        fixed = self._data.fixed[part.rows]
        self.covariances.append(unit_covariance(part.space, smoothness, fixed, self._options))
        covariance = conserving_part(self.covariances[-1], self._data.restrictions, index)
        trace = covariance.trace(self._seed)
        value = float(size**2 / trace)
        return Origin(value, f"{source} over the trace", value * trace.relative_error)

    def estimate_control(self, sizes: Array, problem: Problem | None, max_solves: int) -> None:
        """Find β_z, the control's values in time, and α_z."""
        data, suffix, smoothness = self._data, self._control_suffix, []
        parts = data.control_space.components
        for index, part in enumerate(parts):
            runs = ComponentData(
                data.control_names[index], part.space, data.controls.array[part.rows]
            )
            found = {"beta": self._find("beta_z", index, runs.beta)}
            if part.space.times is not None:
                even = (1.0,) * len(part.space.times)
                found["alpha_t"] = self._find("alpha_t" + suffix, index, Origin, even, "even")
                found["beta_t"] = self._find("beta_t" + suffix, index, runs.beta_t)
            smoothness.append(smoothness_of(found, self._settings.get("anisotropy_z"), self._robin))
        if not sizes.any():
            for index in range(len(parts)):
                self._find("alpha_z", index, Origin, 1.0, "arbitrary, with no discrepancy")
        if len(self._origins.get("alpha_z", {})) == len(parts):
            return

        covariances = [
            unit_covariance(part.space, each, np.zeros(part.space.size, bool), self._options)
            for part, each in zip(parts, smoothness, strict=True)
        ]
        self.covariances += covariances
        given = self._origins.get("control_scale", {})
        scales = [given[index].value if index in given else None for index in range(len(parts))]
        slope = SlopeVariance(data, sizes, covariances, scales, self._seed)
        point = None if problem is None else problem.linearize(data.optimum)
        for index in range(len(parts)):
            if problem is None:
                self._find("alpha_z", index, slope.from_data, index)
            else:
                self._find("alpha_z", index, slope.from_model, index, problem, point, max_solves)

    def result(self) -> Hyperparameters:
        """Return the values, as floats where there is one component."""
        data = self._data
        if "control_scale" in self._origins:
            for index, norm in enumerate(data.control_space.component_norms(data.optimum)[:, 0]):
                self._find("control_scale", index, Origin, float(norm), "‖z̃‖")
        origins = {
            name: tuple(found[index] for index in sorted(found))
            for name, found in self._origins.items()
        }
        values: dict[str, Any] = {
            name: found[0].value if len(found) == 1 else tuple(origin.value for origin in found)
            for name, found in origins.items()
        }
        provenance = Provenance(origins, data.state_names, data.control_names)
        return Hyperparameters(**values, **self._settings, provenance=provenance)


def _magnitudes(name: str, space: Space, centered: Array, raw: Array) -> tuple[float, float, str]:
    """Return ‖d₁‖ or what stands in for it, the mean of ‖d_ℓ‖, and the name of the first."""
    norms, raw_norms = space.norms(centered), space.norms(raw)
    if not raw_norms.any():
        warn(f"The models agree exactly in {name}, so its discrepancy is taken to be zero.")
        return 0.0, 0.0, "no discrepancy"
    rounding = _ROUNDING * raw_norms.max()
    mean = float(norms.mean() if norms.max() > rounding else raw_norms.mean())
    if norms[0] > _INFLATED * raw_norms[0] > rounding:
        warn(
            f"After centring, the first discrepancy in {name} is {norms[0] / raw_norms[0]:.3g} "
            "times as large, and so is the prior, because other runs have a very different mean. "
            "Pass center=False, or leave out the runs that are far from the optimum."
        )
    if norms[0] > rounding:
        return norms[0], mean, "‖d₁‖²"
    if raw_norms[0] > rounding:
        return raw_norms[0], mean, "the uncentred ‖d₁‖²"
    return np.sqrt(np.mean(raw_norms**2)), mean, "the mean of ‖d_ℓ‖², since d₁ = 0,"
