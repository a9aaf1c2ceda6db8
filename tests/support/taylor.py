"""Every derivative of a Problem against differences of its values."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import column_dots, column_maxima, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids


def noise(space, columns, seed=0):
    return space.white_noise(make_stream_ids(seed, "taylor", columns))


def assert_blocks_close(space, actual, expected, tolerance):
    assert actual.shape == expected.shape
    error, size = (column_maxima(space.comm, b).max() for b in (actual - expected, expected))
    assert error <= tolerance * size, f"error {error:.2e} in a block of size {size:.2e}"


def assert_derivatives(problem, z=None, step=1e-5, tolerance=1e-6):
    """Check the whole Linearization, at a nonzero offset, by central differences."""
    Z, U, comm = problem.control_space, problem.state_space, problem.state_space.comm
    z = 0.3 * noise(Z, 1, 1) if z is None else z
    w, dz, dw = 0.1 * noise(U, 1, 2), noise(Z, 2, 3), noise(U, 2, 4)
    point = problem.linearize(z, w)
    along_z = [problem.linearize(z + s * dz[:, 1:], w) for s in (step, -step)]
    along_w = [problem.linearize(z, w + s * dw[:, 1:]) for s in (step, -step)]

    def rate(pair, name):
        return (getattr(pair[0], name) - getattr(pair[1], name)) / (2 * step)

    assert_blocks_close(U, point.state, problem.forward(np.hstack([2 * z, z]))[:, 1:], 1e-10)
    assert np.isclose(point.value, problem.cost(point.state + w, z), rtol=1e-12, atol=0)
    for pair, gradient, direction in (
        (along_z, point.gradient, dz),
        (along_w, point.state_gradient, dw),
    ):
        slope = column_dots(comm, gradient, direction[:, 1:])[0]
        assert np.isclose(slope, rate(pair, "value"), rtol=tolerance, atol=0)
    for space, actual, expected in (
        (U, point.tangent(dz), rate(along_z, "state")),
        (Z, point.hessian(dz), rate(along_z, "gradient")),
        (U, point.coupling(dz), rate(along_z, "state_gradient")),
        (Z, point.coupling_transpose(dw), rate(along_w, "gradient")),
        (U, point.state_hessian(dw), rate(along_w, "state_gradient")),
    ):
        assert_blocks_close(space, actual[:, 1:], expected, tolerance)
    there, back = inner(comm, point.tangent(dz), dw), inner(comm, dz, point.tangent_transpose(dw))
    assert np.abs(there - back).max() <= tolerance * np.abs(there).max()
    gram = inner(comm, dz, point.precondition(dz))
    assert np.isclose(gram[0, 1], gram[1, 0], atol=1e-8 * gram.max())
    assert np.linalg.eigvalsh(gram).min() > 0


def taylor_orders(problem, z, direction):
    """The orders at which the remainders after one and two terms vanish."""
    comm, point = problem.control_space.comm, problem.linearize(z)
    slope = column_dots(comm, point.gradient, direction)[0]
    curvature = column_dots(comm, point.hessian(direction), direction)[0]
    steps = np.array([1.0, 0.5])
    values = [problem.cost(problem.forward(z + h * direction), z + h * direction) for h in steps]
    first = values - (point.value + steps * slope)
    second = first - steps**2 * curvature / 2
    return np.log2(abs(first[0] / first[1])), np.log2(abs(second[0] / second[1]))
