# %% [markdown]
# # How often does the paper's band cover the optimum?
#
# Each truth is the low-fidelity 1D model plus a whole affine discrepancy from the prior. Its
# objective is quadratic, so one dense Newton step gives its optimum. The data are the example's two
# runs. Run it on one rank, since the reference is dense.

# %%
import argparse

from mpi4py import MPI

import numpy as np

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--quick", action="store_true", help="a coarse mesh and few draws")
args, _ = parser.parse_known_args()
if MPI.COMM_WORLD.size > 1:
    raise SystemExit("Run this study on one rank.")
line = steady_1d(MPI.COMM_WORLD, 20 if args.quick else 199)


def row(*cells):
    print("|", " | ".join(f"{c:.2%}" if isinstance(c, float) else str(c) for c in cells), "|")


def prior_of(example, controls, **options):
    data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls], **options)
    return hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data, example.problem))


def coverage_study(slope_share, draws):
    problem, controls = line.problem, line.controls(line.problem.optimize())
    prior = prior_of(line, controls, center=False)
    hyper = prior.hyperparameters
    prior = prior.replace(hyper.replace(alpha_z=slope_share * hyper.alpha_z))
    space, optimum = prior.data.control_space, prior.data.optimum
    identity, point = np.eye(space.size), problem.linearize(optimum)
    H, F, Q = point.hessian(identity), point.coupling(identity), point.state_hessian(identity)
    at = list(hdsa.Samples(space, np.hstack([optimum, optimum + identity])))
    values = np.stack([each.array for each in prior.sample(draws, at=at)], axis=1)

    inside = {"linear": [], "continuation": []}
    for delta in np.moveaxis(values, 2, 0):
        a, A = delta[:, :1], delta[:, 1:] - delta[:, :1]
        gradient = F.T @ a + A.T @ (point.state_gradient + Q @ a)
        true = optimum - np.linalg.solve(H + F.T @ A + A.T @ F + A.T @ Q @ A, gradient)
        runs = hdsa.Samples(prior.space, a + A @ (prior.data.controls.array - optimum))
        data = hdsa.DiscrepancyData(controls, runs, center=False)
        posterior = prior.replace(data=data).calibrate()
        for method, found in inside.items():
            update = hdsa.update_optimum(problem, posterior, method=method)
            found.append(np.abs(true - update.center) <= 1.96 * space.pack([update.std()], "std"))
    for method, found in inside.items():
        by_draw = np.mean(found, axis=(1, 2))
        nodes = f"{by_draw.mean():.1%} ± {by_draw.std(ddof=1) / np.sqrt(draws):.1%}"
        row(f"{slope_share:g}", method, nodes, f"{np.sum(by_draw == 1)} of {draws}")
    return {method: np.mean(found) for method, found in inside.items()}


# %%
row("alpha_z over its estimate", "Method", "Nodes covered", "Draws covered at every node")
coverages = [coverage_study(share, 8 if args.quick else 100) for share in (1.0, 1e-2, 1e-4)]
