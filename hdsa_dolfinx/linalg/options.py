"""PETSc options that apply to one solver and leave no trace in the global database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

type Options = Mapping[str, Any]


@dataclass(frozen=True)
class SolverOptions:
    """What the user asked of a solver, as ``petsc_options`` and ``petsc_options_prefix``."""

    values: Options | None = None
    prefix: str = "hdsa_"

    def __post_init__(self) -> None:
        if self.values is not None:
            names = {key.lstrip("-").lower(): value for key, value in self.values.items()}
            object.__setattr__(self, "values", names)

    def requested(self, *kinds: str) -> bool:
        """Whether an option is set by argument, or one of some kinds in PETSc's database.

        The kinds are by default ``"ksp_"`` and ``"pc_"``.
        """
        starts = tuple(self._name(kind) for kind in kinds or ("ksp_", "pc_"))
        return bool(self.values) or any(name.startswith(starts) for name in _database())

    def get(self, key: str) -> str | None:
        """Return the value that the user gave an option, as text, or ``None``."""
        with self.applied({}):
            value = _database().get(self._name(key))
        return None if value is None else value[1]

    @contextmanager
    def applied(self, defaults: Options) -> Iterator[None]:
        """Put the options in the database for the length of the body.

        Arguments win over the command line, which wins over ``defaults``.
        """
        database, before = PETSc.Options(), _database()
        chosen = {key: value for key, value in defaults.items() if self._name(key) not in before}
        chosen |= self.values or {}
        try:
            for key, value in chosen.items():
                database[self.prefix + key] = value
            yield
        finally:
            for name in map(self._name, chosen):
                del database[name]
                if name in before:
                    database[before[name][0]] = before[name][1] or None

    def _name(self, key: str) -> str:
        """PETSc ignores the case of names."""
        return (self.prefix + key).lower()


def _database() -> dict[str, tuple[str, str]]:
    """Return the spelling and the value of each option in the database, by its lower-case name."""
    return {name.lower(): (name, value) for name, value in PETSc.Options().getAll().items()}
