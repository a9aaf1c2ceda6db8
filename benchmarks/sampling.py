"""Samples and modes, against their baselines."""

import importlib.util
from collections.abc import Callable
from statistics import median

import numpy as np
from dolfinx import fem
from measuring import COMM, Baseline, beta_of, configure_baseline, event_seconds, lagrange, seconds
from slepc4py import SLEPc

import hdsa_dolfinx as hdsa

_ROUNDS, _SAMPLES, _SOLVES = 3, 48, 3


def samples(shape: str, cells: int, degree: int = 1) -> dict[str, float]:
    """Time samples and baseline solves in turn, and compare their medians."""
    V = lagrange(shape, cells, degree)
    made: list[hdsa.MaternCovariance] = []
    assembly = seconds(lambda: made.append(hdsa.MaternCovariance(V, 1.0, beta_of(V))))
    covariance = made[0]
    set_up = seconds(lambda: covariance.sample(1))
    baseline = Baseline(covariance.space, beta_of(V))
    stages = ("Sample", "MassFunction", "EllipticSolve")
    ours, theirs, before = [], [], event_seconds(*stages)
    for _ in range(_ROUNDS):
        ours.append(seconds(lambda: covariance.sample(_SAMPLES)) / _SAMPLES)
        theirs += [seconds(baseline.solve) for _ in range(_SOLVES)]
    total, root, solve = (time - before[name] for name, time in event_seconds(*stages).items())
    figures = {
        "speed-up": median(theirs) / median(ours),
        "dofs": covariance.space.global_size,
        "s per sample": median(ours),
        "s per baseline solve": median(theirs),
        "share of the solve": solve / total,
        "share of the root of M": root / total,
        "s of assembly": assembly,
        "s of set-up, with one sample": set_up,
        "s of the baseline's set-up": baseline.set_up,
    }
    if importlib.util.find_spec("hippylibX") and degree == 1:
        draw = _hippylibx_sampler(V)
        figures["s per hIPPYlibX sample"] = median(seconds(draw) for _ in range(_SOLVES + 1))
    return figures


def _hippylibx_sampler(V: fem.FunctionSpace) -> Callable[[], None]:
    """Return its sampler with the baseline's solver, in place of hypre at 1e-12."""
    import hippylibX

    prior_class = hippylibX.modeling.prior.SqrtPrecisionPDE_Prior
    create_solver = prior_class._createsolver

    def with_gamg(prior: object, options: dict[str, str]) -> object:
        if options["pc_type"] == "hypre":
            options.update(pc_type="gamg", ksp_rtol="1e-8")
        return create_solver(prior, options)

    prior_class._createsolver = with_gamg
    prior = hippylibX.BiLaplacianPrior(V, beta_of(V), 1.0)
    noise, sample = prior.generate_parameter("noise"), prior.generate_parameter(0)

    def draw() -> None:
        hippylibX.parRandom.normal(1.0, noise)
        prior.sample(noise, sample, add_mean=False)

    draw()
    return draw


def modes(cells: int, beta: float = 0.04) -> dict[str, float]:
    """Time all modes above 0.1, set-up included. Krylov-Schur is told how many there are."""
    covariance = hdsa.MaternCovariance(lagrange("cube", cells), 1.0, beta)
    space, found = covariance.space, []
    ours = seconds(lambda: found.extend(covariance.modes(0.1).values))
    mass = space.mass_matrix.matrix
    eps = SLEPc.EPS().create(COMM)
    eps.setOperators(mass.plus(beta, space.stiffness()).mat, mass.mat)
    eps.setProblemType(eps.ProblemType.GHEP)
    eps.setDimensions(len(found))
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
    eps.getST().setType(SLEPc.ST.Type.SINVERT)
    configure_baseline(eps.getST().getKSP())
    theirs = seconds(eps.solve)
    values = np.array([1 / eps.getEigenvalue(index).real for index in range(len(found))])
    return {
        "speed-up": theirs / ours,
        "modes": len(found),
        "s": ours,
        "s of Krylov-Schur": theirs,
        "digits to which the values agree": -np.log10(np.abs(values / found - 1).max()),
        **event_seconds("EllipticSolve", "SolverSetUp"),
    }
