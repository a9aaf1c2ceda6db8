"""Samples and modes, against their baselines.

The baseline is PETSc's CG with default GAMG on E = βK + M, one vector at a time and without noise.
Both solvers stop when the preconditioned residual has fallen by 1e-8. hIPPYlibX's sampler is timed
if it can be imported, with the baseline's solver in place of its own. The modes' baseline is
SLEPc's Krylov-Schur with shift-and-invert, which is told how many there are.
"""

import importlib.util
from collections import deque
from collections.abc import Callable
from statistics import median

import numpy as np
from dolfinx import fem
from measuring import COMM, Baseline, beta_of, configure_baseline, event_seconds, lagrange, seconds
from petsc4py import PETSc
from slepc4py import SLEPc

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.spaces.factory import wrap_function_space

_ROUNDS, _SAMPLES, _SOLVES = 5, 48, 3
_MODE_ROUNDS = 3


def samples(shape: str, cells: int, degree: int = 1) -> dict[str, float]:
    """Time samples and baseline solves in turn, and compare their medians."""
    V = lagrange(shape, cells, degree)
    made: list[hdsa.MaternCovariance] = []
    assembly = seconds(lambda: made.append(hdsa.MaternCovariance(V, 1.0, beta_of(V))))
    covariance = made[0]
    set_up = seconds(lambda: covariance.sample(1))
    baseline = Baseline(covariance.space, beta_of(V))
    # The first round allocates the work arrays, as the baseline's first solve does.
    covariance.sample(_SAMPLES)
    stages = ("Sample", "MassFunction", "EllipticSolve")
    ours, streamed, theirs, before = [], [], [], event_seconds(*stages)
    for _ in range(_ROUNDS):
        ours.append(seconds(lambda: covariance.sample(_SAMPLES)) / _SAMPLES)
        streamed.append(seconds(lambda: deque(covariance.stream(_SAMPLES), 0)) / _SAMPLES)
        theirs += [seconds(baseline.solve) for _ in range(_SOLVES)]
    total, root, solve = (time - before[name] for name, time in event_seconds(*stages).items())
    figures = {
        "speed-up": median(theirs) / median(ours),
        "dofs": covariance.space.global_size,
        "s per sample": median(ours),
        "s per streamed sample": median(streamed),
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
    """Time all modes above 0.1 in turn with Krylov-Schur, which is told how many there are."""
    V = lagrange("cube", cells)
    space, ours, theirs = wrap_function_space(V), [], []
    # Both start from the assembled matrices.
    mass, stiffness = space.mass_matrix.matrix, space.stiffness()
    found, expected = [], []
    for _ in range(_MODE_ROUNDS):
        ours.append(
            seconds(lambda: found.append(hdsa.MaternCovariance(V, 1.0, beta).modes().values))
        )
        matrices = (mass.plus(beta, stiffness).mat, mass.mat)
        theirs.append(seconds(lambda m=matrices: expected.append(_krylov_schur(*m, len(found[0])))))
    return {
        "speed-up": median(theirs) / median(ours),
        "modes": len(found[0]),
        "s": median(ours),
        "s of Krylov-Schur": median(theirs),
        "least speed-up in a round": min(np.divide(theirs, ours)),
        "digits to which the values agree": -np.log10(np.abs(expected[0] / found[0] - 1).max()),
        "share of the solves": event_seconds("BlockedCG")["s in BlockedCG"] / sum(ours),
        "share of their set-up": event_seconds("SolverSetUp")["s in SolverSetUp"] / sum(ours),
    }


def _krylov_schur(elliptic: PETSc.Mat, mass: PETSc.Mat, count: int) -> np.ndarray:
    eps = SLEPc.EPS().create(COMM)
    eps.setOperators(elliptic, mass)
    eps.setProblemType(eps.ProblemType.GHEP)
    eps.setDimensions(count)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
    eps.getST().setType(SLEPc.ST.Type.SINVERT)
    configure_baseline(eps.getST().getKSP())
    eps.solve()
    return np.array([1 / eps.getEigenvalue(index).real for index in range(count)])
