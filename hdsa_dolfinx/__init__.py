"""Hyper-differential sensitivity analysis with respect to model discrepancy, on FEniCSx."""

# First, so that a missing or complex DOLFINx gives one clear message.
import hdsa_dolfinx._stack
import hdsa_dolfinx.viz.cards  # noqa: F401
from hdsa_dolfinx import viz
from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.covariance.base import Modes
from hdsa_dolfinx.covariance.matern import MaternCovariance
from hdsa_dolfinx.external.model import ExternalModel
from hdsa_dolfinx.interpolation.transfer import transfer
from hdsa_dolfinx.io.archive.study import Study, load_study, save_study
from hdsa_dolfinx.io.archive.survey import load_survey, save_survey
from hdsa_dolfinx.io.formats.meshes import read_mesh
from hdsa_dolfinx.io.formats.read import read_field
from hdsa_dolfinx.io.formats.sample_files import write_samples
from hdsa_dolfinx.io.formats.write import write_field
from hdsa_dolfinx.io.sensor_tables import read_readings
from hdsa_dolfinx.linalg.groups import RankGroups
from hdsa_dolfinx.loop.driver import HighFidelityLoop, optimize_high_fidelity
from hdsa_dolfinx.loop.result import LoopResult
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior
from hdsa_dolfinx.posterior.correction import correct_optimum
from hdsa_dolfinx.posterior.design import suggest_runs
from hdsa_dolfinx.posterior.diagnostics import diagnose
from hdsa_dolfinx.posterior.optima.adjoint import update_with_adjoint
from hdsa_dolfinx.posterior.optima.sampling import SampledOptima, sample_optima
from hdsa_dolfinx.posterior.placement import suggest_sensors
from hdsa_dolfinx.posterior.report import Diagnosis
from hdsa_dolfinx.posterior.terms.report import LearntTerms
from hdsa_dolfinx.posterior.update import OptimumUpdate, update_optimum
from hdsa_dolfinx.prior.correlation.length import correlation_length
from hdsa_dolfinx.prior.custom.covariance import CustomCovariance
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.estimation import estimate_hyperparameters
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.response import ResponsePrior
from hdsa_dolfinx.prior.sensors.data import SensorData
from hdsa_dolfinx.prior.sensors.fit import SensorFit
from hdsa_dolfinx.prior.sensors.sensors import Sensors
from hdsa_dolfinx.prior.settings import CorrectionSettings
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.callbacks import CallbackProblem
from hdsa_dolfinx.problems.constraints import Constraint
from hdsa_dolfinx.problems.ensemble.problem import EnsembleProblem
from hdsa_dolfinx.problems.forms.prescribed.expressions import dirichletbc
from hdsa_dolfinx.problems.shapes.control import ShapeControl
from hdsa_dolfinx.problems.steady import SteadyProblem
from hdsa_dolfinx.problems.tape.problem import TapeProblem
from hdsa_dolfinx.problems.transient import TransientProblem
from hdsa_dolfinx.problems.verification import DerivativeReport, check_derivatives
from hdsa_dolfinx.results.write import write_results
from hdsa_dolfinx.spaces.samples import Samples
from hdsa_dolfinx.spaces.series import TimeSeries
from hdsa_dolfinx.spaces.statistics import Statistics
from hdsa_dolfinx.viz.explorer.launch import Explorer, explore

__version__ = "0.1.0"

__all__ = [
    "CallbackProblem",
    "Constraint",
    "ConvergenceError",
    "CorrectionSettings",
    "CustomCovariance",
    "DerivativeReport",
    "Diagnosis",
    "DiscrepancyData",
    "DiscrepancyPosterior",
    "DiscrepancyPrior",
    "EnsembleProblem",
    "Explorer",
    "ExternalModel",
    "HighFidelityLoop",
    "Hyperparameters",
    "LearntTerms",
    "LoopResult",
    "MaternCovariance",
    "Modes",
    "OptimumUpdate",
    "Problem",
    "RankGroups",
    "ResponsePrior",
    "SampledOptima",
    "Samples",
    "SensorData",
    "SensorFit",
    "Sensors",
    "ShapeControl",
    "Statistics",
    "SteadyProblem",
    "Study",
    "Survey",
    "TapeProblem",
    "TimeSeries",
    "TransientProblem",
    "check_derivatives",
    "correct_optimum",
    "correlation_length",
    "diagnose",
    "dirichletbc",
    "estimate_hyperparameters",
    "explore",
    "load_study",
    "load_survey",
    "optimize_high_fidelity",
    "read_field",
    "read_mesh",
    "read_readings",
    "sample_optima",
    "save_study",
    "save_survey",
    "suggest_runs",
    "suggest_sensors",
    "transfer",
    "update_optimum",
    "update_with_adjoint",
    "viz",
    "write_field",
    "write_results",
    "write_samples",
]
