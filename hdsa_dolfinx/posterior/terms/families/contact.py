"""Candidates for a force that acts in one place, as a stop, a thermostat or a drain does."""

from collections.abc import Iterator

import numpy as np
import ufl

from hdsa_dolfinx.linalg.blocks import column_maxima, global_sum
from hdsa_dolfinx.posterior.terms.candidate import FACTOR_LIMIT, Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field
from hdsa_dolfinx.problems.forms.compiled import VectorForm
from hdsa_dolfinx.spaces.field import FieldSpace

# A force counts where it exceeds this share of its largest value, if that is in so small a part.
_PRESENT, _LOCAL = 0.1, 0.25
# The changes of the field, in its spread, over which the force doubles or ends.
_WIDTHS = (0.02, 0.06, 0.2, 0.6)


class Contact(Family):
    """The force that the best run lacks, which grows as the field presses on and ends as it leaves.

    Neither a polynomial in space nor a law of the field alone can say where a stop is. The run can.
    """

    def suits(self, field: Field) -> bool:
        """Suit a steady state that is one linear scalar field, and is known exactly."""
        runs, equation = field.runs, field.equation
        whole = isinstance(runs.data.state_space, FieldSpace) and not runs.observation.likelihood
        return whole and equation.degree == 1 and bool(field.scale.gradient)

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield one for each stiffness, if the force is local. Collective."""
        runs, weak, space = field.runs, field.equation.weak, field.runs.data.state_space
        state, volumes = runs.states[:, runs.order[:1]], space.mass(np.ones((space.size, 1)))
        # This gives the stand-ins their values.
        runs.given_problem.cost(state, runs.best)
        force = -VectorForm(weak.residual, weak.state, weak.compiler).assemble() / volumes
        force -= runs.given_problem.prescribed_part(force)  # type: ignore[attr-defined]
        force *= np.abs(force) > _PRESENT * column_maxima(space.comm, force)
        if not 0 < global_sum(space.comm, volumes[force != 0].sum()) < _LOCAL * field.scale.volume:
            return
        density, sign, there = (space.unpack(each[:, 0]) for each in (force, np.sign(force), state))
        for width in _WIDTHS:
            x = sign * (field.u - there) * field.constant(1 / (width * field.scale.spread))
            # A hyperbola through (0, 1), from 0 on one side to a straight line on the other.
            ramp = (x + 0.75 + ufl.sqrt((x + 0.75) ** 2 + 1)) / 2
            name = f"one-sided spring of width {width * field.scale.spread:.3g}"
            formula = "the best run's missing force × a ramp of the change from that run"
            form = density * ramp * field.v * ufl.dx(weak.state.mesh, scheme="vertex", degree=1)
            yield Candidate(name, formula, form, FACTOR_LIMIT, "spring", basis="contact")
