"""Readings in a loop, in files and in the report, and the choice of sensors."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.io.archive.answer import load_answer
from hdsa_dolfinx.posterior.placement import best_rows
from support.dense import assert_close, whole
from support.rod import Rod, gap_left

FORMATS = Path(__file__).parents[1] / "formats"
PLACES = np.linspace(0.07, 0.96, 12)


def rig(rod, sensors, std=0.002, bias=0.0):
    rng = np.random.default_rng(0)
    return lambda z: sensors.measure(rod.high.solve(z)) + bias + rng.normal(0, std, len(sensors))


@pytest.mark.rank_independent
def test_a_loop_with_sensors_resumes_from_its_folder(comm, shared_path):
    rod = Rod(comm)
    sensors = hdsa.Sensors(rod.low, PLACES, noise=0.002)
    run, options = rig(rod, sensors), {"directory": shared_path, "bounds": (None, 12.0)}
    first = hdsa.optimize_high_fidelity(rod.low, run, 1, sensors=sensors, **options)
    result = hdsa.optimize_high_fidelity(rod.low, run, 3, batch=2, sensors=sensors, **options)
    assert np.array_equal(result.history[0].readings, first.history[0].readings)
    assert gap_left(rod, result.update, options["bounds"]) < 0.01
    for each in result.history:
        assert each.objective == pytest.approx(rod.high.objective(each.control), rel=0.03)
    assert load_answer(shared_path / "latest", comm).readings.measured.shape == (3, 12)
    with pytest.raises(ValueError, match="give the loop their sensors"):
        hdsa.HighFidelityLoop(rod.low, **options)
    with pytest.raises(ValueError, match="in their points"):
        hdsa.HighFidelityLoop(rod.low, sensors=hdsa.Sensors(rod.low, PLACES + 0.01), **options)


@pytest.mark.rank_independent
def test_runs_that_meet_a_constraint_within_the_noise_keep_their_term(comm):
    rod = Rod(comm)
    limit = [hdsa.Constraint(rod.u * ufl.dx, upper=0.4)]
    low, high = (
        hdsa.SteadyProblem(residual, rod.objective, rod.u, rod.z, rod.bcs, constraints=limit)
        for residual in (rod.residual, rod.residual + 4 * rod.u.dx(0) * rod.v * ufl.dx)
    )
    sensors = hdsa.Sensors(low, PLACES, noise=0.002)
    result = hdsa.optimize_high_fidelity(low, rig(rod, sensors), 4, sensors=sensors, rtol=0)
    assert high.objective(result.control) == pytest.approx(
        high.objective(high.optimize()), rel=0.02
    )
    assert [term.coefficient for term in result.update.terms] == pytest.approx([4], rel=0.02)


@pytest.mark.rank_independent
def test_thousands_of_readings_with_gaps_show_a_term_and_their_noise(comm):
    rod = Rod(comm)
    sensors, space = hdsa.Sensors(rod.low, np.linspace(0.5, 1, 2000)), rod.low.control_space
    controls = hdsa.Samples(space, space.pack([rod.low.optimize()], "z") * [1.0, 1.5, 2.2])
    readings = np.array(list(map(rig(rod, sensors, 0.01), controls)))
    readings[np.random.default_rng(1).random(readings.shape) < 0.1] = np.nan
    update = hdsa.correct_optimum(rod.low, hdsa.SensorData(sensors, controls, readings))
    assert gap_left(rod, update) < 1e-3
    assert update.noise == pytest.approx(0.01, rel=0.05)


@pytest.mark.rank_independent
def test_repeated_runs_show_the_noise(comm):
    rod = Rod(comm)
    sensors, control = hdsa.Sensors(rod.low, PLACES), rod.low.optimize()
    loop = hdsa.HighFidelityLoop(rod.low, sensors=sensors, terms=None)
    run = rig(rod, sensors, 0.03)
    for _ in range(3):
        loop.tell(control, run(control))
    assert loop.result().update.noise == pytest.approx(0.03, rel=0.3)


@pytest.mark.rank_independent
def test_a_program_reports_its_readings_in_a_table(comm, shared_path):
    sensors = hdsa.Sensors(Rod(comm).low, [0.5, 0.9], noise=0.01, names=["a", "b"])
    script = "open('out.csv', 'w').write('b,a\\n9,9\\n0.6,0.4\\n')"
    model = hdsa.ExternalModel([sys.executable, "-c", script], write=print, read="out.csv")
    options = {"sensors": sensors, "directory": shared_path}
    result = hdsa.optimize_high_fidelity(sensors.problem, model, 1, **options)
    assert result.history[0].readings.tolist() == [0.4, 0.6]
    assert sensors.measure(result.state) == pytest.approx([0.4, 0.6], abs=0.02)


def test_an_odd_sensor_is_named_and_the_study_keeps_it(comm, shared_path):
    rod = Rod(comm)
    sensors = hdsa.Sensors(rod.low, PLACES, [rod.u * ufl.dx], noise=0.002)
    space, run = rod.low.control_space, rig(rod, sensors, bias=0.1 * np.eye(13)[4])
    controls = hdsa.Samples(space, space.pack([rod.low.optimize()], "z") * [1.0, 1.6])
    data = hdsa.SensorData(sensors, controls, list(map(run, controls)))
    with pytest.warns(UserWarning, match="'point 4' disagrees"):
        update = hdsa.correct_optimum(rod.low, data, None)
    fit = update.readings
    assert fit.odd == ("point 4",)
    assert (fit.measured - fit.predicted)[:, 4] == pytest.approx(0.1, abs=0.02)

    hdsa.write_results(shared_path, update, pictures=False)
    assert "point 4&#x27; disagrees" in (shared_path / "report.html").read_text()
    study = hdsa.load_study(shared_path, rod.low)
    assert str(study.update.readings) == str(fit)
    with pytest.raises(ValueError, match="Pass load_study"):
        hdsa.correct_optimum(rod.low, study.data)
    with pytest.warns(UserWarning, match="disagrees"):
        again = hdsa.correct_optimum(
            rod.low, hdsa.load_study(shared_path, sensors=sensors).data, None
        )
    assert_close(whole(space, again.mean), whole(space, update.mean), 1e-6)


def test_files_with_readings_still_open(comm, shared_path):
    rod, stored = Rod(comm, cells=4), [[0.25, np.nan, 0.5]]
    study = hdsa.load_study(FORMATS / "study-v3-readings.hdsa", rod.low)
    np.testing.assert_array_equal(study.data.readings, stored)
    assert study.data.sensors.names == study.update.readings.names == ("a", "b", "c")
    if comm.rank == 0:
        for source, name in (("run", "run-00000-0.hdsa"), ("answer", "answer.hdsa")):
            (shared_path / name).write_bytes((FORMATS / f"{source}-v3-readings.hdsa").read_bytes())
    comm.barrier()
    np.testing.assert_array_equal(load_answer(shared_path, comm).readings.measured, stored)
    loop = hdsa.HighFidelityLoop(rod.low, sensors=study.data.sensors, directory=shared_path)
    np.testing.assert_array_equal([run.readings for run in loop.history()], stored)


@pytest.mark.serial
def test_the_chosen_rows_are_nearly_the_best_of_all():
    rng = np.random.default_rng(0)
    slopes, weights = rng.normal(size=(9, 2, 7)), np.diag(2.0 ** np.arange(7))

    def gap(chosen):
        rows = slopes[list(chosen)].reshape(-1, 7)
        return np.trace(np.linalg.solve(np.eye(7) + rows.T @ rows, weights))

    assert gap(best_rows(slopes, weights, 3)) <= 1.1 * min(
        map(gap, itertools.combinations(range(9), 3))
    )


def test_sensors_are_suggested_where_the_objective_looks(comm):
    rod = Rod(comm)
    weight = ufl.conditional(ufl.SpatialCoordinate(rod.V.mesh)[0] > 0.75, 1.0, 0.0)
    objective = (weight * (rod.u - 1) ** 2 + 1e-3 * rod.z**2) * ufl.dx
    problem = hdsa.SteadyProblem(rod.residual, objective, rod.u, rod.z, rod.bcs)
    chosen = hdsa.suggest_sensors(hdsa.Sensors(problem, PLACES, noise=0.01), 1)
    assert chosen.points[0, 0] > 0.7
    assert chosen.noise.tolist() == [0.01]
