"""The tuning constants of the correction."""

import math
import numbers
from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class CorrectionSettings:
    """The tuning constants of ``correct_optimum`` and of the loop, for a study that varies them.

    The defaults are those of the benchmark, and need no change.

    Examples:
        >>> hdsa.CorrectionSettings(caution=1.0).caution
        1.0

    Attributes:
        curvature: δ departs from its tangent by a variance of this times the fourth power of the
            distance from the best run.
        prior_runs: How many runs it takes to believe that δ's slope is smaller than δ itself.
        caution: The share of the expected rise of the objective that penalises a step.
        response_factor: The variance of a common factor on the model's response, as a share of
            that of δ's slope.
        most_runs: Terms are fitted to this many of the best runs.
        most_steps: The Gauss-Newton steps of one fit.
        most_solves: The solves of a learnt model in one minimisation. One that fails counts as 200.
        observations_per_run: What terms leave is smooth, so a run counts as this many
            observations on any mesh.
        significance: A term is kept if it is this many standard deviations from zero.
        price_of_fields: What coefficients that vary must gain, in the log of the held-out error.
        price_of_level: What each closer fit must gain, likewise.
        price_of_second_kind: What a second kind of varying coefficient must gain, likewise.
        rival_margin: Fits that predict within this of the best one, likewise, widen the band.
        explained: Uniform terms that leave less than this share of the runs are not improved upon.
        worth_fields: Varying terms must bring the held-out error below this share of theirs.
        validation: Terms are used if they bring the held-out error below this share.
        mesh_validation: Those from the expensive model's mesh may instead leave below this share.
        large_discrepancy: From this share of the state, terms check that a first step does no harm.
        rival_share: The share of the way to the optimum of unused terms that enters the band.
        doubt: The factor on the disagreement with the model without terms that enters the band.
        selection_bias: The factor on the held-out variance, since the best of many fits was chosen.
        worth_a_run: A run at the optimum must promise this share of the expected gap.
        new_share: For up to 16 controls, the least part of a step that is in a new direction.
        sidestep: The rest of a batch move the state by this share of the first run's move.
    """

    curvature: float = 0.1
    prior_runs: float = 1.0
    caution: float = 0.25
    response_factor: float = 0.5
    most_runs: int = 5
    most_steps: int = 8
    most_solves: int = 1000
    observations_per_run: float = 80.0
    significance: float = 2.0
    price_of_fields: float = 0.2
    price_of_level: float = 0.03
    price_of_second_kind: float = 0.8
    rival_margin: float = 0.5
    explained: float = 5e-4
    worth_fields: float = 0.7
    validation: float = 0.6
    mesh_validation: float = 0.5
    large_discrepancy: float = 0.25
    rival_share: float = 0.3
    doubt: float = 2.0
    selection_bias: float = 2.0
    worth_a_run: float = 0.01
    sidestep: float = 0.25
    new_share: float = 0.5

    def __post_init__(self) -> None:
        for each in fields(self):
            value, whole = getattr(self, each.name), each.type is int
            kind, least = (numbers.Integral, 2) if whole else (numbers.Real, 0)
            if not isinstance(value, kind) or not least <= float(value) < math.inf:
                wanted = "a whole number from 2" if whole else "a finite number from 0"
                raise ValueError(f"{each.name} must be {wanted}, not {value!r}")
        if not self.observations_per_run:
            raise ValueError("observations_per_run must be positive")


DEFAULTS = CorrectionSettings()


def checked_settings(settings: CorrectionSettings | None) -> CorrectionSettings:
    """Return the user's settings, or the defaults."""
    if not isinstance(settings, CorrectionSettings | None):
        raise TypeError(f"settings must be CorrectionSettings, not {type(settings).__name__}")
    return settings or DEFAULTS
