"""What sensors read of each kind of state, and what they refuse."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.blocks import global_sum
from support.meshes import field, unit_mesh
from support.rod import Rod


def heated(rod, speed):
    old = fem.Function(rod.V)
    step = 10 * (rod.u - old) + fem.Constant(rod.V.mesh, speed) * rod.u.dx(0)
    return hdsa.TransientProblem(
        rod.residual + step * rod.v * ufl.dx,
        state=rod.u,
        old_state=old,
        control=rod.z,
        times=np.linspace(0, 0.4, 5),
        running_cost=rod.objective,
        bcs=rod.bcs,
    )


def test_points_read_each_component_of_a_vector(comm):
    V = fem.functionspace(unit_mesh(comm, "triangle", 3), ("Lagrange", 2, (2,)))
    u = field(V, lambda x: np.array([x[0] * x[1], 1 - x[1] ** 2]))
    problem = hdsa.CallbackProblem(
        state=u, control=np.zeros(1), **dict.fromkeys(CALLBACKS, print), hessian="gauss-newton"
    )
    x = np.array([[0.2, 0.7], [1.0, 1 / 3], [0.0, 0.0]])
    exact = np.column_stack([x[:, 0] * x[:, 1], 1 - x[:, 1] ** 2])
    assert hdsa.Sensors(problem, x).measure(u) == pytest.approx(exact.ravel())
    some = hdsa.Sensors(problem, x, components=[1, 0, 1])
    assert some.measure(u) == pytest.approx(exact[[0, 1, 2], [1, 0, 1]])
    with pytest.raises(ValueError, match="components"):
        hdsa.Sensors(problem, x, components=2)


CALLBACKS = ("solve", "objective", "objective_gradient", "objective_hessian", "adjoint", "tangent")


def test_members_are_read_at_the_sensors_own_times(comm):
    rod, times = Rod(comm), np.array([0.05, 0.2, 0.33])
    problem = hdsa.EnsembleProblem([heated(rod, 0.0), heated(rod, 1.0)])
    grid, space = problem.state_space.times, problem.state_space
    sensors = hdsa.Sensors(problem, [0.3], [rod.u**2 * ufl.dx, rod.v * ufl.ds], times=times)
    state = [
        hdsa.TimeSeries(grid, [field(rod.V, lambda x, a=s + t: a * x[0]) for t in grid])
        for s in (1, 2)
    ]
    exact = [
        np.column_stack([0.3 * (s + times), np.interp(times, grid, (s + grid) ** 2 / 3), s + times])
        for s in (1, 2)
    ]
    assert sensors.measure(state) == pytest.approx(np.array(exact))
    u, z, probe = space.pack([state], "u"), problem.initial_control(), sensors.probe
    change = space.white_noise(np.zeros(1, np.uint64))
    slope = (probe.values(u + change, z) - probe.values(u - change, z)) / 2
    assert global_sum(comm, probe.matrix(u, z) @ change[:, 0]) == pytest.approx(slope)


@pytest.mark.rank_independent
def test_a_transient_ensemble_is_corrected_from_readings_with_gaps(comm):
    rod, rng = Rod(comm, cells=12), np.random.default_rng(0)
    low, high = (hdsa.EnsembleProblem([heated(rod, a), heated(rod, a + 1)]) for a in (0.0, 3.0))
    sensors = hdsa.Sensors(low, np.linspace(0.1, 1, 6), noise=1e-3, times=[0.15, 0.4])

    def run(control):
        readings = sensors.measure(high.solve(control)) + rng.normal(0, 1e-3, sensors.shape)
        readings[0, 1, rng.integers(6)] = np.nan
        return readings if len(loop.history()) else [readings[0], None]

    loop = hdsa.HighFidelityLoop(low, sensors=sensors, terms=[rod.u.dx(0) * rod.v * ufl.dx])
    result = loop.run(run, 2)
    assert result.update.terms[0].coefficient == pytest.approx(3, rel=0.03)
    assert result.objective == pytest.approx(high.objective(result.control), rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": [0.5, 1.2]}, r"'point 1' at \(1.2\) is outside the mesh"),
        ({"points": [[0.5, 0.5]]}, "a row of 1 coordinates"),
        ({"points": None}, "no sensor"),
        ({"noise": -1}, "must not be negative"),
        ({"noise": [1, 2, 3]}, "one number, 2 of them"),
        ({"noise": [[1, 2], [2, 1]]}, "positive definite"),
        ({"names": ["T", "T"]}, "More than one sensor is named 'T'"),
        ({"names": ["T"]}, "there are 2 sensors"),
        ({"times": [0.1]}, "steady"),
        ({"forms": [3.0]}, "must be a UFL form"),
    ],
)
def test_bad_sensors_are_refused(comm, options, message):
    with pytest.raises(ValueError, match=message):
        hdsa.Sensors(Rod(comm).low, **{"points": [0.2, 0.5]} | options)


def test_bad_readings_are_refused(comm):
    rod = Rod(comm)
    sensors = hdsa.Sensors(rod.low, [0.2, 0.5], names=["a", "b"])
    for readings, message in (
        ([1.0, 2.0, 3.0], "each of 2 sensors"),
        ([1.0, np.inf], "infinite"),
        ([np.nan, np.nan], "no reading"),
        ({"a": 1.0}, "lacks the sensor 'b'"),
        (rod.u, "sensors.measure"),
    ):
        with pytest.raises(ValueError, match=message):
            hdsa.SensorData(sensors, [rod.z], [readings])
    data = hdsa.SensorData(sensors, [rod.z], [{"b": 2, "a": 1}]).with_run(rod.z, [3, None])
    np.testing.assert_array_equal(data.readings, [[1, 2], [3, np.nan]])
    with pytest.raises(ValueError, match="needs whole fields"):
        hdsa.estimate_hyperparameters(data, rod.low)


def test_a_logger_is_read_at_the_sensors_times(comm, shared_path):
    sensors = hdsa.Sensors(heated(Rod(comm), 0.0), [0.2, 0.5], names=["T1", "T2"])
    lines = ["Time,T2 [K],T1 [K]", "12:00:00.0,5,1", "12:00:00.1,,2", "12:00:00.2,7,3"]
    if comm.rank == 0:
        (shared_path / "log.csv").write_text(
            "\n".join([*lines, "12:00:00.3,8,4", "12:00:00.5,9,6"])
        )
    found = hdsa.read_readings(shared_path / "log.csv", sensors)
    np.testing.assert_allclose(found, [[1, 5], [2, np.nan], [3, 7], [4, 8], [5, 8.5]])
