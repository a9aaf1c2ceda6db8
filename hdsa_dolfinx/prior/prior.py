"""The prior on the discrepancy."""

from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx.covariance.factory import per_component
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import Keys
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.prior import covariances
from hdsa_dolfinx.prior.conservation import conserving
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance, substituted
from hdsa_dolfinx.prior.data import (
    NAME_THE_ENSEMBLE,
    DiscrepancyData,
    with_members,
)
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.observations.conditioning import Conditioning
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.layout import as_ensemble

if TYPE_CHECKING:
    from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior
    from hdsa_dolfinx.prior.survey.survey import Survey


class Prior(DiscrepancyProcess):
    """What every prior has: one θ, which is N(0, C_u), and nothing explored.

    Attributes:
        noise_variances: α_d, for each component of the state.
    """

    purpose = "prior"
    # What only calibration can give.
    terms, errors = None, ()
    noise_variances: Array
    # The user's own covariances, by the name of their argument.
    _given: dict[str, GivenCovariance]

    def __init__(self, data: DiscrepancyData, origin: Array, feature_space: Space) -> None:
        self.data, self.space = data, data.state_space
        self.origin, self.feature_space, self._given = origin, feature_space, {}
        self.explored = np.empty((feature_space.size, 0))
        self.origin_weights = np.ones(1)
        self.weight_gradients = np.zeros((data.control_space.size, 1))
        self.coefficients = np.zeros((self.space.size, 1))

    @property
    def prior(self) -> Self:
        """Itself, as a posterior has its prior."""
        return self

    plain = prior

    def for_data(self, data: DiscrepancyData) -> "Prior":
        """Return the prior for the same runs, laid out as an ensemble's. Collective."""
        raise ValueError("The prior was made for an ensemble with other weights or correlation")

    def draw_deviation(self, index: int, tickets: Keys) -> Array:
        """Return samples of N(0, C_u). Collective."""
        return self.state_covariance.draw(tickets)

    def apply_deviation_covariance(self, index: int, dual: Array) -> Array:
        """Apply C_u. Collective."""
        return self.state_covariance.apply(dual)

    def curvature_variances(self, squared_features: Array) -> Array:
        """Return the variance, in units of C_u, by which each run departs from an affine δ."""
        return np.zeros(len(squared_features))

    def conditioning(self) -> Conditioning:
        """Return what the runs tell of each θ_i. Collective."""
        data = self.data
        return Conditioning(self.state_covariance, self.noise_variances, lambda: data.centered)

    def noise(self) -> Array | None:
        """Return the standard deviations of the runs' noise, if they set it."""
        return None

    def calibrate(self) -> "DiscrepancyPosterior":
        """Condition the prior on its data. Collective."""
        # The posterior's layer builds on this one, so it cannot be imported any earlier.
        from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior

        return DiscrepancyPosterior(self)


def given_covariances(prior: Prior) -> list[str]:
    """Return the names of the covariances that are the user's own."""
    return [name for name, given in prior._given.items() if given is not None]


@documented(
    "mean at sample stream statistics survey replace calibrate "
    "data hyperparameters state_covariance control_covariance"
)
class DiscrepancyPrior(Prior):
    """The paper's Gaussian prior on δ(z) = d̄ + a + A (z - z̃). Collective.

    Cov(δ(z), δ(z′)) = (1 + (z - z̃)ᵀ M_z C_z M_z (z′ - z̃)) C_u.

    Args:
        data: The runs. The prior takes z̃, d̄ and the spaces from them.
        hyperparameters: The hyper-parameters.
        state_covariance: Your own C_u, such as a ``CustomCovariance``, or a list with one or
            ``None`` for each component. It is used as it is, in place of α_u and β_u.
        control_covariance: Your own C_z, likewise in place of α_z and β_z.
        petsc_options: Options for the elliptic solves. They apply on top of CG with GAMG.
        petsc_options_prefix: The prefix under which options are read from PETSc's database.

    Attributes:
        state_covariance: C_u given the data's constraints, with the interface of
            ``MaternCovariance``.
        control_covariance: C_z, likewise.
    """

    hyperparameters: Hyperparameters

    def __init__(
        self,
        data: DiscrepancyData,
        hyperparameters: Hyperparameters,
        *,
        state_covariance: GivenCovariance = None,
        control_covariance: GivenCovariance = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "hdsa_covariance_",
    ) -> None:
        for value, kind in ((data, DiscrepancyData), (hyperparameters, Hyperparameters)):
            if not isinstance(value, kind):
                raise TypeError(f"Expected {kind.__name__}, not {type(value).__name__}")
        data.require_whole()
        if np.size(hyperparameters.alpha_u) not in (1, len(data.state_space.components)):
            # They are for one member of an ensemble, whose states look like lists of fields.
            data = with_members(data, as_ensemble(data.state_space))
        super().__init__(data, data.optimum, data.control_space)
        self.hyperparameters = hyperparameters
        self.options = SolverOptions(petsc_options, petsc_options_prefix)
        self.noise_variances = np.array(
            per_component("alpha_d", hyperparameters.alpha_d, len(self.space.components))
        )
        self._given = {
            "state_covariance": state_covariance,
            "control_covariance": control_covariance,
        }
        of_state = covariances.state_covariance(data, hyperparameters, self.options)
        self.state_covariance = conserving(
            substituted(of_state, state_covariance, data.fixed, "state_covariance"),
            data.restrictions,
        )
        self.control_covariance = substituted(
            covariances.control_covariance(data, hyperparameters, self.options),
            control_covariance,
            np.zeros(data.control_space.size, dtype=bool),
            "control_covariance",
        )

    @cached_property
    def radius(self) -> float:  # type: ignore[override]
        """The size of the changes that set α_z, or infinity if there is none. Collective."""
        space, given = self.data.control_space, self.hyperparameters.control_scale
        if given is None:
            return float(space.norms(self.data.optimum)[0]) or np.inf
        return float(np.linalg.norm(per_component("control_scale", given, len(space.components))))

    def for_data(self, data: DiscrepancyData) -> "DiscrepancyPrior":
        """Return the prior for the same runs, laid out as an ensemble's. Collective."""
        if np.size(self.hyperparameters.alpha_u) not in (1, len(data.state_space.components)):
            raise ValueError(f"The prior has hyper-parameters for each member. {NAME_THE_ENSEMBLE}")
        return self.replace(data=data)

    def features(self, changes: Array) -> Array:
        """Apply L_zᵀ M_z to changes of the control. Collective."""
        return self.control_covariance.factor_transpose(self.data.control_space.mass(changes))

    def features_transpose(self, features: Array) -> Array:
        """Apply M_z L_z, which gives dual controls. Collective."""
        return self.data.control_space.mass(self.control_covariance.factor(features))

    def replace(
        self, hyperparameters: Hyperparameters | None = None, data: DiscrepancyData | None = None
    ) -> "DiscrepancyPrior":
        """Return a prior with other hyper-parameters or data, and the same options. Collective."""
        return DiscrepancyPrior(
            self.data if data is None else data,
            self.hyperparameters if hyperparameters is None else hyperparameters,
            **self._given,
            petsc_options=self.options.values,
            petsc_options_prefix=self.options.prefix,
        )

    def survey(
        self, count: int = 100, seed: int = 0, *, threshold: float = 0.1, max_modes: int = 500
    ) -> "Survey":
        """Sample the prior at z̃ and along the modes of the control, for ``explore``. Collective.

        Args:
            count: The number of samples.
            seed: The seed. Sample i is that of ``sample``.
            threshold: The least value of a mode. The largest possible one is 1.
            max_modes: The cap on the number of modes. Hitting it gives a warning.
        """
        # The survey is written against this class.
        from hdsa_dolfinx.prior.survey.survey import compute_survey

        return compute_survey(self, count, seed, threshold=threshold, max_modes=max_modes)
