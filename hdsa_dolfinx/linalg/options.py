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

    def requested(self, *kinds: str) -> bool:
        """Whether an option is set by argument, or one of some kinds in PETSc's database.

        The kinds are by default ``"ksp_"`` and ``"pc_"``.
        """
        starts = tuple(self.prefix + kind for kind in kinds or ("ksp_", "pc_"))
        return bool(self.values) or any(key.startswith(starts) for key in PETSc.Options().getAll())

    @contextmanager
    def applied(self, defaults: Options) -> Iterator[None]:
        """Put the options in the database for the length of the body.

        Arguments win over the command line, which wins over ``defaults``.
        """
        database = PETSc.Options()
        before = database.getAll()
        chosen = {self.prefix + key: value for key, value in defaults.items()}
        chosen = {key: value for key, value in chosen.items() if key not in before}
        chosen |= {self.prefix + key.lstrip("-"): v for key, v in (self.values or {}).items()}
        try:
            for key, value in chosen.items():
                database[key] = value
            yield
        finally:
            for key in chosen:
                if key in before:
                    database[key] = before[key] or None
                else:
                    del database[key]
