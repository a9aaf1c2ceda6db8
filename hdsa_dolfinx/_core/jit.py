"""Compilation of forms."""

from collections.abc import Sequence

import dolfinx.jit
import dolfinx.mesh
import ufl
from dolfinx import fem

type EntityMaps = Sequence[dolfinx.mesh.EntityMap] | None

# FFCx waits only 10 s for a form that another process is compiling, such as another rank group.
_TIMEOUT = 600


def compile_form(form: ufl.Form, entity_maps: EntityMaps = None) -> fem.Form:
    """Compile a form. A longer ``timeout`` in the user's JIT options is kept. Collective."""
    timeout = max(_TIMEOUT, dolfinx.jit.get_options()["timeout"])
    return fem.form(form, entity_maps=entity_maps, jit_options={"timeout": timeout})
