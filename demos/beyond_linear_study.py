# %% [markdown]
# # How well do continuation, the next run and the loop work?
#
# Three studies against the true high-fidelity optimum. They print the tables of the manual's page
# "Past the linear update". Run them on one rank, since the rivals and the references are dense.
#
#     python beyond_linear_study.py [gap] [design] [coverage]

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from beyond_linear_rivals import constant_correction, lbfgs
from matplotlib.figure import Figure

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import Example, steady_1d, steady_2d, transient_1d

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("studies", nargs="*", default=["gap", "design", "coverage"])
parser.add_argument("--quick", action="store_true", help="a coarse 1D mesh and few draws")
parser.add_argument("--out", type=Path, default=Path("results/beyond_linear"))
args, _ = parser.parse_known_args()
comm = MPI.COMM_WORLD
if comm.size > 1:
    raise SystemExit("Run this study on one rank.")
args.out.mkdir(parents=True, exist_ok=True)
line = steady_1d(comm, 20 if args.quick else 199)


def row(*cells):
    print("|", " | ".join(f"{c:.2%}" if isinstance(c, float) else str(c) for c in cells), "|")


def scorer(example, bounds=None):
    """Return z̃, and a function that gives the share of the objective gap that a control closes."""
    truth, start = example.truth, example.problem.optimize(bounds=bounds)
    first, lowest = truth.objective(start), truth.objective(truth.optimize(bounds=bounds))
    return start, lambda z: (first - truth.objective(z)) / (first - lowest)


def prior_of(example, controls, **options):
    data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls], **options)
    return hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data, example.problem))


def continued(example, prior):
    return hdsa.update_optimum(example.problem, prior.calibrate(), method="continuation")


# %% [markdown]
# ## The share of the gap that is closed
#
# The loop and its rivals are scored by the best control that they have run. Continuation's answer
# has not been run, so in that row each rival may name one more control too.


# %%
def loop_cases():
    yield "1D steady, bounds 1 to 1.6", line, 5, {"bounds": (1.0, 1.6)}
    if args.quick:
        return
    from heated_block_model import build_models, write_mesh

    write_mesh(args.out / "block.msh", 0.1)
    cheap, accurate, bcs = build_models(comm, args.out / "block.msh")
    yield "2D steady", steady_2d(comm), 8, {}
    yield "3D nonlinear", Example(cheap, accurate, list), 8, {"data_options": {"bcs": bcs}}
    yield "1D transient", transient_1d(comm), 8, {}


def rival_shares(example, start, share, bounds, runs):
    """Return each rival's best share after 1, 2, ... runs."""
    space, curves = example.problem.control_space, []
    for rival, cost in ((constant_correction, 1), (lbfgs, 2)):
        count = -(-runs // cost)
        tried = rival(example.problem, example.truth, space.pack([start], "z"), bounds, count)
        best = np.maximum.accumulate([share(space.unpack(z[:, 0])) for z in tried])
        curves.append(best[np.minimum(np.arange(runs) // cost, len(best) - 1)])
    return curves


def gap_study():
    row("Case", "Runs", "This library", "Constant correction", "L-BFGS", "Rivals at the budget")
    start, share = scorer(line)
    ours = share(continued(line, prior_of(line, line.controls(start))).mean)
    rivals = rival_shares(line, start, share, None, 3)
    row("1D steady, continuation", 2, ours, *(curve[-1] for curve in rivals), "")
    curves = {}
    for name, example, runs, options in loop_cases():
        start, share = scorer(example, options.get("bounds"))
        result = hdsa.optimize_high_fidelity(
            example.problem, example.high_fidelity, runs, **options
        )
        ours = np.maximum.accumulate([share(run.control) for run in result.history])
        rivals = rival_shares(example, start, share, options.get("bounds"), runs)
        curves[name], used = [ours, *rivals], len(ours)
        at_budget = ", ".join(f"{curve[-1]:.2%}" for curve in rivals)
        row(name, f"{used} of {runs}", *(curve[used - 1] for curve in curves[name]), at_budget)
    plot(curves)
    return curves


def plot(curves):
    figure = Figure(figsize=(2.5 * len(curves) + 0.6, 3.1), layout="constrained")
    panels = figure.subplots(1, len(curves), sharey=True, squeeze=False)[0]
    styles = {"The loop": "o-", "Constant correction": "s--", "L-BFGS": "^:"}
    for axes, (name, shares) in zip(panels, curves.items(), strict=True):
        for (label, style), curve in zip(styles.items(), shares, strict=True):
            axes.semilogy(1 + np.arange(len(curve)), 1 - curve, style, label=label, markersize=4)
        axes.axhline(0.05, color="grey", linewidth=0.8, label="95% closed")
        axes.set(title=name, xlabel="High-fidelity runs", xticks=1 + np.arange(len(shares[1])))
    panels[0].set_ylabel("Share of the gap that is left")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(args.out / "beyond-linear.png", dpi=100)


# %% [markdown]
# ## Suggested runs against random ones
#
# After the run at z̃, add the suggested controls, or draws from the control's covariance that lie
# as far from z̃. Then score the optimum of the corrected model.


# %%
def design_study(name, example, count, seeds):
    start, share = scorer(example)
    prior = prior_of(example, [start])
    space, optimum, posterior = prior.data.control_space, prior.data.optimum, prior.calibrate()

    def share_after(controls):
        data = prior.data
        for control in controls:
            data = data.with_run(control, example.discrepancy(control))
        return share(continued(example, prior.replace(data=data)).mean)

    shares = np.empty((2, seeds))
    for seed in range(seeds):
        suggested = hdsa.suggest_runs(example.problem, posterior, count, seed=seed)
        lengths = space.norms(space.pack(suggested, "runs") - optimum)
        draws = prior.control_covariance.sample(count, seed)
        random = hdsa.Samples(space, optimum + draws.array * lengths / draws.norms())
        shares[:, seed] = share_after(suggested), share_after(random)
    spreads = (f"{np.median(s):.1%} ({s.min():.1%} to {s.max():.1%})" for s in shares)
    row(name, count, *spreads, f"{np.sum(shares[0] > shares[1])} of {seeds}")
    return shares


# %% [markdown]
# ## How often the 95% band covers the true optimum
#
# Each truth is the cheap 1D model plus a whole affine discrepancy from the prior. Its objective is
# quadratic, so one dense Newton step gives its optimum. The data are the example's two runs.


# %%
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
if "gap" in args.studies:
    gaps = gap_study()
if "design" in args.studies:
    row("Case", "New runs", "Suggested: median (range)", "Random", "Suggested wins")
    cases = {"1D steady": line} | ({} if args.quick else {"2D steady": steady_2d(comm)})
    seeds = 2 if args.quick else 20
    designs = [design_study(*case, count, seeds) for case in cases.items() for count in (1, 3)]
if "coverage" in args.studies:
    row("alpha_z over its estimate", "Method", "Nodes covered", "Draws covered at every node")
    coverages = [coverage_study(share, 8 if args.quick else 100) for share in (1.0, 1e-2, 1e-4)]
