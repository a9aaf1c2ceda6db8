"""The prior's hyper-parameters."""

import dataclasses
import difflib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx._core.shown import Shown, brief
from hdsa_dolfinx.covariance.factory import checked_anisotropy
from hdsa_dolfinx.prior.hyperparameter_file import read_toml, write_toml
from hdsa_dolfinx.prior.provenance import Provenance

type PerComponent = float | tuple[float, ...]
type PerTime = float | tuple[float, ...] | tuple[tuple[float, ...], ...]
type Tensor = tuple[tuple[float, ...], ...]

REQUIRED = ("alpha_u", "beta_u", "alpha_z", "beta_z", "alpha_d")
_MAY_BE_ZERO = ("alpha_u", "beta_u", "beta_z", "alpha_d", "beta_t", "beta_t_z")


@dataclass(frozen=True, kw_only=True)
class Hyperparameters(Shown):
    """The hyper-parameters of the prior and of the noise. Print them to see their origins.

    Each α and β is one number for all components, or a sequence with one for each.

    Attributes:
        alpha_u: The variance scale of the discrepancy. Zero says that a component has none.
        beta_u: Its smoothness in space, as a squared length.
        alpha_z: The variance scale of its change with the control.
        beta_z: How much rough changes of the control are damped. Zero for a finite control.
        alpha_d: The variance of the noise on the data.
        alpha_t: The discrepancy's weight at each time, or a row per component. By default 1.
        beta_t: Its smoothness in time, as a squared duration.
        alpha_t_z: The same as ``alpha_t``, for a control in time. By default ``alpha_t``.
        beta_t_z: The same as ``beta_t``, for a control in time. By default ``beta_t``.
        anisotropy_u: A constant tensor Θ, or its diagonal, in the state's K = ∫ ∇u · Θ ∇v.
        anisotropy_z: The same for the control.
        robin: Whether to add the Robin term that evens out the variance at the boundary.
        control_scale: The norm of a typical change of the control. By default ‖z̃‖.
    """

    alpha_u: PerComponent
    beta_u: PerComponent
    alpha_z: PerComponent
    beta_z: PerComponent
    alpha_d: PerComponent
    alpha_t: PerTime | None = None
    beta_t: PerComponent | None = None
    alpha_t_z: PerTime | None = None
    beta_t_z: PerComponent | None = None
    anisotropy_u: Tensor | None = None
    anisotropy_z: Tensor | None = None
    robin: bool = False
    control_scale: PerComponent | None = None
    provenance: Provenance = field(default_factory=Provenance, compare=False, repr=False)

    def __post_init__(self) -> None:
        for name in NAMES:
            object.__setattr__(self, name, checked_value(name, getattr(self, name)))

    def __repr__(self) -> str:
        values = (f"{name}={brief(value)}" for name, value in self.to_dict().items())
        return f"Hyperparameters({', '.join(values)})"

    def __str__(self) -> str:
        return self.provenance.table(self.to_dict())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def replace(self, **changes: Any) -> "Hyperparameters":
        """Return a copy with some values changed. The others are not derived again."""
        require_known(changes)
        return dataclasses.replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """Return the values that are set, by name."""
        values = {name: getattr(self, name) for name in NAMES}
        return {name: v for name, v in values.items() if v is not None and v is not False}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Hyperparameters":
        """Do the reverse of ``to_dict``."""
        require_known(values)
        missing = [name for name in REQUIRED if name not in values]
        if missing:
            raise ValueError(f"These hyper-parameters are missing: {', '.join(missing)}")
        return cls(**values)

    def save(self, path: str | os.PathLike[str], comm: MPI.Intracomm = MPI.COMM_SELF) -> None:
        """Write a TOML file. It is replaced atomically, so any number of ranks may write it.

        With ``comm``, the call is collective: one rank writes, and an error is raised on all.
        """
        write_toml(path, self.to_dict(), self.provenance, comm)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], comm: MPI.Intracomm = MPI.COMM_SELF
    ) -> "Hyperparameters":
        """Read a TOML file, whether ``save`` or a person wrote it.

        With ``comm``, the call is collective: one rank reads, and an error is raised on all.

        It may be in UTF-8, UTF-16 or a legacy code page, of up to 16 MiB. A title line, quotes
        around a number and a decimal comma in a single number are accepted, but ``1,000`` is
        refused as ambiguous. A misspelt key is an error with a suggestion.
        """
        values = read_toml(path, comm)
        try:
            return cls.from_dict(values)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


NAMES = tuple(item.name for item in dataclasses.fields(Hyperparameters) if item.compare)


def require_known(names: Iterable[str]) -> None:
    """Raise ``ValueError``, with a suggestion, for a name that is no hyper-parameter."""
    for name in names:
        if name not in NAMES:
            close = difflib.get_close_matches(name.lower(), NAMES, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"They are {', '.join(NAMES)}."
            raise ValueError(f"There is no hyper-parameter {name!r}. {hint}")


def checked_value(name: str, value: Any) -> Any:
    """Return a hyper-parameter as floats and tuples, or raise ``ValueError``."""
    if name == "robin":
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"robin must be true or false, not {value!r}")
        return bool(value)
    if value is None and name not in REQUIRED:
        return None
    if name.startswith("anisotropy"):
        return tuple(map(tuple, np.asarray(checked_anisotropy(name, value)).tolist()))
    return _numbers(name, value, depth=2 if name.startswith("alpha_t") else 1)


def _numbers(name: str, value: Any, depth: int) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if depth > 0 and isinstance(value, list | tuple) and len(value) > 0:
        return tuple(_numbers(name, entry, depth - 1) for entry in value)
    return positive_number(name, value, or_zero=name in _MAY_BE_ZERO)
