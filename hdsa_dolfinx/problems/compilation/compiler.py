"""What all the forms of one problem are compiled with."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import dolfinx.jit
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.jit import CompilerOptions, EntityMaps, compile_form
from hdsa_dolfinx.problems.compilation.parts import compilable_parts


class Rewriting(Protocol):
    """From the mesh as a shape moves it, to the mesh as it stands."""

    def __call__(self, form: ufl.Form) -> ufl.Form:
        """Return an equal form over the fixed mesh."""

    def expression(self, expression: Any) -> Any:
        """Return the value at the moved point."""


@dataclass(frozen=True, eq=False)
class Compiler:
    """The user's arguments for ``dolfinx.fem.form``.

    Attributes:
        entity_maps: The maps between the meshes in the forms.
        form_compiler_options: FFCx's options.
        jit_options: The options of the C compiler and of its cache.
        pull_back: If a shape moves the mesh, it turns a form into one over the fixed mesh.
    """

    entity_maps: EntityMaps = None
    form_compiler_options: CompilerOptions = None
    jit_options: CompilerOptions = None
    pull_back: Rewriting | None = None

    def __post_init__(self) -> None:
        for name in ("form_compiler_options", "jit_options"):
            given: Any = getattr(self, name)
            if given is not None and not isinstance(given, Mapping):
                raise ValueError(f"{name} must be a dict, not {type(given).__name__}")
            object.__setattr__(self, name, dict(given or {}))
        known = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
        if unknown := sorted(set(self.jit_options or ()) - set(known)):
            raise ValueError(f"jit_options has {unknown[0]!r}, but DOLFINx knows {sorted(known)}")
        if (self.form_compiler_options or {}).get("part", "full") != "full":
            raise ValueError("form_compiler_options cannot have a 'part': whole forms are needed")

    def prepared(self, form: ufl.Form) -> ufl.Form:
        """Return the form with all that it depends on written in it."""
        return form if self.pull_back is None else self.pull_back(form)

    def compile(self, form: ufl.Form) -> list[fem.Form]:
        """Return compiled forms whose sum is this one. Collective."""
        return [
            compile_form(part, self.entity_maps, self.form_compiler_options, self.jit_options)
            for part in compilable_parts(self.prepared(form))
        ]
