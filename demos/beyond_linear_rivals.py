"""Two other ways to spend high-fidelity runs, for `beyond_linear_study.py`. One rank only.

Each returns the controls that it tries, in order, as the columns that `hdsa.Problem` works on.
"""

import numpy as np
import scipy.optimize

import hdsa_dolfinx as hdsa


class Shifted(hdsa.Problem):
    """A problem with a constant added to its state."""

    def __init__(self, problem, shift):
        self.problem, self.shift = problem, shift
        self.state_space, self.control_space = problem.state_space, problem.control_space

    def initial_control(self):
        return self.problem.initial_control()

    def forward(self, controls):
        return self.problem.forward(controls) + self.shift

    def cost(self, state, control):
        return self.problem.cost(state, control)

    def linearize(self, control, offset=None):
        return self.problem.linearize(control, self.shift + (0 if offset is None else offset))


def constant_correction(problem, truth, start, bounds, count):
    """Add the latest discrepancy as a constant, and optimise again. A control costs one run."""
    space, controls = problem.control_space, [start]
    while len(controls) < count:
        z = controls[-1]
        shifted = Shifted(problem, truth.forward(z) - problem.forward(z))
        optimum = shifted.optimize(space.unpack(z[:, 0]), bounds=bounds, rtol=1e-7)
        controls.append(space.pack([optimum], "optimum"))
    return controls


def lbfgs(problem, truth, start, bounds, count):
    """Run SciPy's L-BFGS-B on the accurate model. A control costs a run, and its adjoint another.

    To be fair to it, it works in the lumped L² inner product, and its first step has the length
    that the cheap model's curvature recommends.
    """
    lumped = problem.control_space.mass(np.ones(start.shape))
    gradient = truth.linearize(start).gradient
    descent = gradient / lumped
    slope = np.vdot(gradient, descent)
    step = slope / np.vdot(descent, problem.linearize(start).hessian(descent))
    unit, height = step * np.sqrt(slope / lumped), step * slope
    controls = []

    def evaluate(x):
        controls.append(start + unit * x[:, None])
        point = truth.linearize(controls[-1])
        return point.value / height, (unit * point.gradient)[:, 0] / height

    box = bounds and scipy.optimize.Bounds(*(((b - start) / unit)[:, 0] for b in bounds))
    options = {"maxfun": count, "ftol": 0, "gtol": 0}
    scipy.optimize.minimize(
        evaluate, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=box, options=options
    )
    return controls[:count]
