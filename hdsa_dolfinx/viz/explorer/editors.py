"""The hyper-parameters as text boxes, with advice on which way to move each."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_dolfinx.covariance.factory import per_component
from hdsa_dolfinx.prior.covariances import time_weights
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.provenance import OF_THE_CONTROL
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.field import FiniteElementSpace

# The name, symbol, subscript and advice of each, in the order in which the paper settles them.
_ADVICE = {
    "state": [
        ("beta_u", "β", "u", "Smoothness. Settle it first: raise it if the samples are too rough."),
        ("alpha_u", "α", "u", "Size. Lower it if the samples are too large: ÷4 halves them."),
    ],
    "time": [
        ("beta_t", "β", "t", "Smoothness in time. Raise it if the curves are too jagged."),
        (
            "alpha_t",
            "α",
            "t",
            "A weight per time, or one number. Raise it where the data lie above.",
        ),
    ],
    "control": [
        (
            "beta_z",
            "β",
            "z",
            "Raise it if rough changes of the control, on the left, act too much.",
        ),
        ("alpha_z", "α", "z", "Size of the response. Lower it if it is too large: ÷4 halves it."),
        ("beta_t_z", "β", "t,z", "Raise it if fast changes of the control act too much."),
        ("alpha_t_z", "α", "t,z", "A weight per time. Raise it where the control matters more."),
    ],
    "more": [
        ("alpha_d", "α", "d", "Noise on the data. Raise it for a looser fit. No view changes."),
        ("control_scale", "‖Δz‖", "", "The norm of each change of the control. Empty for ‖z̃‖."),
        (
            "anisotropy_u",
            "Θ",
            "u",
            "A weight per direction. Raise one to stretch samples along it.",
        ),
        ("anisotropy_z", "Θ", "z", "The same for the control. Empty for none."),
        ("robin", "Robin", "", "Turn it on if the samples are too large at the boundary."),
    ],
}
_TITLES = {"state": "Discrepancy", "time": "In time", "control": "Response to the control"}


@dataclass(frozen=True)
class Editors:
    """Reads and changes the values of one component of the state and one of the control."""

    survey: Survey
    component: int
    control_component: int

    def groups(self, start: Hyperparameters) -> list[dict[str, Any]]:
        """Describe the boxes that apply to this survey, and mark those changed since ``start``."""
        hyper, groups = self.survey.hyperparameters, []
        for key, entries in _ADVICE.items():
            boxes = [
                {
                    "name": name,
                    "symbol": symbol,
                    "subscript": subscript,
                    "advice": advice,
                    "text": _text(value := self._value(hyper, name)),
                    "scalable": isinstance(value, float),
                    "start": _text(old := self._value(start, name)) or "none",
                    "changed": value != old,
                }
                for name, symbol, subscript, advice in entries
                if self._applies(name)
            ]
            if boxes:
                groups.append({"key": key, "title": _TITLES.get(key, "More"), "boxes": boxes})
        return groups

    def typed(self, name: str, text: str) -> Hyperparameters:
        """Return the hyper-parameters with what the user typed, or raise ``ValueError``."""
        return self._with(name, _parse(name, text.strip()))

    def scaled(self, name: str, factor: float) -> Hyperparameters:
        """Return the hyper-parameters with one number multiplied."""
        return self._with(name, factor * self._value(self.survey.hyperparameters, name))

    def _place(self, name: str) -> tuple[Space, int]:
        data = self.survey.data
        borrowed = name in ("alpha_t", "beta_t") and data.state_space.times is None
        if name in OF_THE_CONTROL or name == "anisotropy_z" or borrowed:
            return data.control_space, self.control_component
        return data.state_space, self.component

    def _applies(self, name: str) -> bool:
        data, hyper, (space, _) = self.survey.data, self.survey.hyperparameters, self._place(name)
        if name.endswith("_t_z"):
            own = data.state_space.times is not None or getattr(hyper, name) is not None
            return space.times is not None and own
        if name.endswith("_t"):
            return space.times is not None
        if name.startswith(("beta", "anisotropy")):
            return any(isinstance(p.space.spatial, FiniteElementSpace) for p in space.components)
        return True

    def _entries(self, hyper: Hyperparameters, name: str) -> list[Any]:
        """Return the value of each component, with defaults filled in."""
        value, (space, _) = getattr(hyper, name), self._place(name)
        if value is None and name.endswith("_t_z"):
            value = getattr(hyper, name.removesuffix("_z"))
        if value is None and name == "control_scale":
            value = self.survey.control_scales.tolist()
        if name.startswith("alpha_t"):
            assert space.times is not None
            rows = time_weights(name, value, len(space.components), len(space.times))
            return [tuple(row.tolist()) for row in rows]
        return per_component(name, value, len(space.components))

    def _value(self, hyper: Hyperparameters, name: str) -> Any:
        if _is_shared(name):
            return getattr(hyper, name)
        return self._entries(hyper, name)[self._place(name)[1]]

    def _with(self, name: str, value: Any) -> Hyperparameters:
        hyper, (space, index) = self.survey.hyperparameters, self._place(name)
        if not (_is_shared(name) or value is None or len(space.components) == 1):
            entries = self._entries(hyper, name)
            if name.startswith("alpha_t") and isinstance(value, float):
                value = (value,) * len(entries[index])
            value = [*entries[:index], value, *entries[index + 1 :]]
        return hyper.replace(**{name: value})


def _is_shared(name: str) -> bool:
    return name == "robin" or name.startswith("anisotropy")


def _text(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "", True: "true", False: "false"}[value]
    array = np.array(value)
    if array.ndim == 2:
        if np.any(array != np.diag(np.diag(array))):
            return json.dumps(value)
        array = np.diag(array)
    elif np.ptp(array) == 0:
        array = array.flat[:1]
    return ", ".join(f"{number:.4g}" for number in array)


def _parse(name: str, text: str) -> Any:
    several = name.startswith(("alpha_t", "anisotropy"))
    if not text and (name == "control_scale" or name.startswith("anisotropy")):
        return None
    try:
        if name == "robin" or (name.startswith("anisotropy") and text.startswith("[")):
            return json.loads(text)
        if not several:
            return float(text)
        numbers = tuple(float(word) for word in text.replace(",", " ").split())
        return numbers[0] if len(numbers) == 1 and name.startswith("alpha_t") else numbers
    except ValueError:
        wanted = "numbers, separated by commas" if several else "a number, such as 0.02 or 2e-2"
        raise ValueError(f"{name} must be {wanted}, not {text[:40]!r}") from None
