"""Figures of a study. Each function returns a matplotlib figure on rank 0.

They are imported on first use, because matplotlib and pyvista are slow to load.
"""

import importlib
from typing import Any

_MODULES = {
    "plot_fields": "fields",
    "plot_shape": "shape",
    "plot_controls": "study",
    "plot_data": "study",
    "plot_fit": "study",
    "plot_prior_samples": "study",
    "plot_spectrum": "study",
    "plot_update": "study",
    "plot_control_view": "survey",
    "plot_perturbation": "survey",
    "plot_state_view": "survey",
    "plot_survey_point": "survey",
    "plot_time_view": "survey",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
