"""Every family of candidates."""

from dataclasses import replace

from hdsa_dolfinx.posterior.terms.candidate import Candidate
from hdsa_dolfinx.posterior.terms.families.boundary import Boundary
from hdsa_dolfinx.posterior.terms.families.contact import Contact
from hdsa_dolfinx.posterior.terms.families.control import ControlLaws
from hdsa_dolfinx.posterior.terms.families.couplings import Couplings
from hdsa_dolfinx.posterior.terms.families.field import Family, Field
from hdsa_dolfinx.posterior.terms.families.flux import Flux
from hdsa_dolfinx.posterior.terms.families.geometry import OfTheMesh
from hdsa_dolfinx.posterior.terms.families.laws import Laws
from hdsa_dolfinx.posterior.terms.families.scalar import Scalar
from hdsa_dolfinx.posterior.terms.families.sizing import Sizing
from hdsa_dolfinx.posterior.terms.families.solid import Solid
from hdsa_dolfinx.posterior.terms.families.sources import Sources
from hdsa_dolfinx.posterior.terms.families.vector import Vector

FAMILIES = (
    Sources(),
    Flux(),
    Boundary(),
    Scalar(),
    Laws(),
    Vector(),
    Solid(),
    Couplings(),
    ControlLaws(),
    Sizing(),
    Contact(),
    OfTheMesh(),
)


def candidates_of(fields: list[Field], families: tuple[Family, ...] = FAMILIES) -> list[Candidate]:
    """Return what each family offers for each field."""
    found = []
    for field in fields:
        for family in (each for each in families if each.suits(field)):
            for each in family.candidates(field):
                if not each.form.empty():
                    name = f"{each.name}, for {field.name}" if field.others else each.name
                    shared = f"{each.family or name} {field.name}"
                    found.append(replace(each, name=name, family=shared))
    return found
