"""Other ways to spend high-fidelity runs. They are dense, and for one rank.

Each takes a pair, z̃ as a column and a number of runs, and returns the control that it names after
each run.
"""

import numpy as np
import scipy.optimize
from pair import Pair

import hdsa_dolfinx as hdsa

type Array = np.ndarray

_EXTRACTION_STEPS = 4


class Shifted(hdsa.Problem):
    """A problem with a constant added to its state."""

    def __init__(self, problem: hdsa.Problem, shift: Array) -> None:
        self.problem, self.shift = problem, shift
        self.state_space, self.control_space = problem.state_space, problem.control_space

    def initial_control(self) -> Array:
        """Return the problem's own."""
        return self.problem.initial_control()

    def forward(self, controls: Array) -> Array:
        """Return the shifted states."""
        return self.problem.forward(controls) + self.shift

    def cost(self, state: Array, control: Array) -> float:
        """Return the problem's own."""
        return self.problem.cost(state, control)

    def linearize(self, control: Array, offset: Array | None = None) -> object:
        """Return the derivatives at the shifted state."""
        return self.problem.linearize(control, self.shift + (0 if offset is None else offset))


def paper_prior(pair: Pair, start: Array, runs: int) -> list[Array]:
    """Run the loop with the paper's prior, which is estimated again after each run."""
    space = pair.low.control_space
    initial, named = space.unpack(start[:, 0]), []
    loop = hdsa.HighFidelityLoop(pair.low, initial=initial, bounds=pair.bounds, hyperparameters={})
    for count in range(1, runs + 1):
        named.append(loop.run(pair.high.solve, count).update.center)
    return named


def constant_correction(pair: Pair, start: Array, runs: int) -> list[Array]:
    """Add the latest discrepancy as a constant, and optimise again."""
    space, controls = pair.low.control_space, [start]
    for _ in range(runs):
        z = controls[-1]
        shifted = Shifted(pair.low, pair.high.forward(z) - pair.low.forward(z))
        optimum = shifted.optimize(space.unpack(z[:, 0]), bounds=pair.bounds, rtol=1e-7)
        controls.append(space.pack([optimum], "optimum"))
    return controls[1:]


def lbfgs(pair: Pair, start: Array, runs: int) -> list[Array]:
    """Run SciPy's L-BFGS-B on the high-fidelity model. Its adjoints are not counted as runs.

    It works in the lumped L² inner product, and its first step has the length that the
    low-fidelity model's curvature recommends.
    """
    lumped = pair.low.control_space.mass(np.ones(start.shape))
    gradient = pair.high.linearize(start).gradient
    descent = gradient / lumped
    slope = np.vdot(gradient, descent)
    step = slope / np.vdot(descent, pair.low.linearize(start).hessian(descent))
    unit, height = step * np.sqrt(slope / lumped), step * slope
    controls = []

    def evaluate(x: Array) -> tuple[float, Array]:
        controls.append(start + unit * x[:, None])
        point = pair.high.linearize(controls[-1])
        return point.value / height, (unit * point.gradient)[:, 0] / height

    box = pair.bounds and scipy.optimize.Bounds(*(((b - start) / unit)[:, 0] for b in pair.bounds))
    options = {"maxfun": runs + 1, "ftol": 0, "gtol": 0}
    scipy.optimize.minimize(
        evaluate, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=box, options=options
    )
    return (controls + controls[-1:] * runs)[1 : runs + 1]


def space_mapping(pair: Pair, start: Array, runs: int, damping: float) -> list[Array]:
    """Aggressive space mapping: solve p(z) = z̃ by Broyden's method, in the L² inner product.

    p(z) is the control at which the low-fidelity state is nearest to S(z). ``damping`` holds it to
    z, relative to the largest curvature of that misfit.
    """
    M = pair.low.control_space.mass(np.eye(len(start)))
    jacobian, controls, errors = np.eye(len(start)), [start], []
    for _ in range(runs):
        errors.append(_extracted(pair, controls[-1], M, damping) - start)
        if len(errors) > 1:
            step = controls[-1] - controls[-2]
            miss = errors[-1] - errors[-2] - jacobian @ step
            jacobian = jacobian + miss @ (M @ step).T / (np.vdot(step, M @ step) or 1.0)
        following = controls[-1] - np.linalg.solve(jacobian, errors[-1])
        controls.append(np.clip(following, *pair.bounds) if pair.bounds else following)
    return controls[1:]


def _extracted(pair: Pair, control: Array, M: Array, damping: float) -> Array:
    target, found = pair.high.forward(control), control
    for _ in range(_EXTRACTION_STEPS):
        point = pair.low.linearize(found)
        tangent = point.tangent(np.eye(len(control)))
        weighted = pair.low.state_space.mass(tangent).T
        curvature = weighted @ tangent
        hold = damping * np.linalg.norm(np.linalg.solve(M, curvature), 2) * M
        gradient = weighted @ (point.state - target) + hold @ (found - control)
        step = np.linalg.solve(curvature + hold, gradient)
        found = found - step
        if np.linalg.norm(step) < 1e-4 * np.linalg.norm(found):
            break
    return found
