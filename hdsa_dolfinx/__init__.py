"""Hyper-differential sensitivity analysis with respect to model discrepancy, on FEniCSx."""

# First, so that a missing or complex DOLFINx gives one clear message.
import hdsa_dolfinx._stack  # noqa: F401
from hdsa_dolfinx.covariance.base import Modes
from hdsa_dolfinx.covariance.matern import MaternCovariance
from hdsa_dolfinx.linalg.collective import ConvergenceError
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior
from hdsa_dolfinx.posterior.update import OptimumUpdate, update_optimum
from hdsa_dolfinx.prior.correlation import correlation_length
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.estimation import estimate_hyperparameters
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.problems.steady import SteadyProblem
from hdsa_dolfinx.problems.transient import TransientProblem
from hdsa_dolfinx.spaces.samples import Samples
from hdsa_dolfinx.spaces.series import TimeSeries

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "DiscrepancyData",
    "DiscrepancyPosterior",
    "DiscrepancyPrior",
    "Hyperparameters",
    "MaternCovariance",
    "Modes",
    "OptimumUpdate",
    "Samples",
    "SteadyProblem",
    "TimeSeries",
    "TransientProblem",
    "correlation_length",
    "estimate_hyperparameters",
    "update_optimum",
]
