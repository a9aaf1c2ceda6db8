"""`correct_optimum`, the loop, files and pictures for an ensemble, with members not run."""

import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from support.dense import assert_close, gather, whole
from support.ensembles import Rod, data_of, discrepancies, gap_left, paper_update

SPEEDS = [-2.0, -1.0, 0.0, 1.0, 2.0, 3.0]


@pytest.fixture(scope="module")
def rod():
    return Rod(MPI.COMM_WORLD)


def only(states, *members):
    return [state if index in members else None for index, state in enumerate(states)]


@pytest.mark.serial
def test_one_member_is_the_plain_problem_and_weight_two_is_twice(rod):
    low, high = rod.pair([1.0])
    controls, space = rod.controls(low.optimize()), low.control_space
    for pairs, tolerance in (
        (((low, high), (low.problems[0], high.problems[0])), 1e-6),
        ((rod.pair([-2.0, 3.0], [1, 2]), rod.pair([-2.0, 3.0, 3.0])), 1e-5),
    ):
        for terms in (None, [rod.u * rod.v * ufl.dx]):
            updates = [hdsa.correct_optimum(a, data_of(a, b, controls), terms) for a, b in pairs]
            assert_close(*(whole(space, update.mean) for update in updates), tolerance)
            assert_close(*(whole(space, update.std()) for update in updates), 10 * tolerance)


def test_terms_from_two_members_hold_for_all(rod):
    low, high = rod.pair(SPEEDS)
    controls = rod.controls(low.optimize())
    runs = discrepancies(low, high, controls)
    data = hdsa.DiscrepancyData(controls, [only(runs[0], 0, 3), only(runs[1], 1, 4)])
    update = hdsa.correct_optimum(low, data)
    assert gap_left(high, controls[0], update.mean) < 1e-4
    predicted, space = update.data.discrepancies[0][5], low.problems[5].state_space
    assert_close(whole(space, predicted), whole(space, runs[0][5]), 1e-3)


@pytest.mark.rank_independent
def test_narrow_batches_change_neither_the_optimum_nor_its_samples(rod, monkeypatch):
    # The control must have more unknowns than the sketch has modes.
    rod = Rod(rod.V.mesh.comm, 60)
    low, high = rod.pair(SPEEDS[:3])
    data, space = data_of(low, high, rod.controls(low.optimize())), low.control_space

    def answer():
        update = hdsa.correct_optimum(low, data, None)
        return (
            whole(space, update.mean),
            update.expected_gap,
            gather(space, update.sample(18).array),
        )

    wide = answer()
    monkeypatch.setattr("hdsa_dolfinx.spaces.ensemble.space._BATCH_ENTRIES", 0)
    assert [part.stop for part in low.state_space.batches(10)] == [4, 8, 10]
    for found, expected in zip(answer(), wide, strict=True):
        assert_close(found, expected, 1e-7)


def test_a_member_with_terms_takes_the_place_of_its_solver(rod):
    low, high = rod.pair(SPEEDS[:2])
    controls, space = rod.controls(low.optimize()), low.state_space
    data, before = data_of(low, high, controls), whole(space, low.solve(controls[1]))
    jacobians = [weakref.ref(member._equation._last_jacobian) for member in low.problems]
    update = hdsa.correct_optimum(low, data, [rod.u * rod.v * ufl.dx])
    assert update.terms.used and [each() for each in jacobians] == [None, None]
    assert_close(whole(space, low.solve(controls[1])), before, 1e-12)


@pytest.mark.serial
def test_a_named_term_takes_each_members_own_symbols(rod):
    def member(speed, factor):
        u, z, speed = fem.Function(rod.V), fem.Function(rod.V), fem.Constant(rod.V.mesh, speed)
        advection = speed * u.dx(0) * rod.v * ufl.dx
        rest = (u.dx(0) * rod.v.dx(0) - z * rod.v) * ufl.dx + 2 * u * rod.v * ufl.ds
        objective = ((u - rod.target) ** 2 + 1e-3 * z**2) * ufl.dx
        return hdsa.SteadyProblem(rest + factor * advection, objective, u, z), advection, speed

    members, terms, speeds = zip(*(member(speed, 1) for speed in (1.0, -2.0, 3.0)), strict=True)
    low = hdsa.EnsembleProblem(members)
    high = hdsa.EnsembleProblem([member(1.4 * float(speed), 1)[0] for speed in speeds])
    controls = rod.controls(low.optimize())
    update = hdsa.correct_optimum(low, data_of(low, high, controls), [terms[0]])
    assert update.terms[0].coefficient == pytest.approx(0.4, rel=1e-3)
    assert gap_left(high, controls[0], update.mean) < 1e-4
    assert [float(speed) for speed in speeds] == [1.0, -2.0, 3.0]


@pytest.mark.serial
def test_without_terms_missing_members_are_interpolated_with_a_known_error(rod):
    low, high = rod.pair(SPEEDS)
    controls, space = [low.optimize()], low.control_space
    (run,) = discrepancies(low, high, controls)
    full, part = (
        hdsa.correct_optimum(low, hdsa.DiscrepancyData(controls, [given]), None)
        for given in (run, only(run, 0, 2, 5))
    )
    states = low.state_space
    nearest = [run[index] for index in (0, 2, 2, 2, 5, 5)]
    misses = states.pack([part.data.discrepancies[0], nearest], "d") - states.pack([run], "run")
    actual, of_nearest = states.norms(misses)
    assert actual < of_nearest / 4
    assert_close(whole(space, part.mean), whole(space, full.mean), 0.03)
    runs = part.posterior.prior.runs
    errors = runs.observation.errors(runs.data.discrepancies.array, 0)
    assert 0.3 < np.linalg.norm(states.norms(errors)) / actual < 10


@pytest.mark.serial
def test_the_loop_resumes_from_runs_of_some_members(rod, shared_path):
    low, high = rod.pair(SPEEDS, [1, 2, 3, 3, 2, 1])
    options, turns = {"bounds": (2.0, 14.0), "directory": shared_path}, iter(range(9))

    def some(control):
        turn = next(turns) % 3
        return only(high.solve(control), turn, turn + 3)

    hdsa.optimize_high_fidelity(low, some, runs=1, **options)
    result = hdsa.optimize_high_fidelity(low, some, runs=3, **options)
    start = result.history[0].control
    assert gap_left(high, start, result.control, bounds=options["bounds"]) < 1e-3
    assert result.objective == pytest.approx(high.objective(result.control), rel=1e-3)
    assert [state is None for state in result.history[1].state] == [True, False, True] * 2
    loop = hdsa.HighFidelityLoop(low, **options)
    loop.tell(start, result.history[0].state)
    assert len(loop.history()) == 3
    with pytest.raises(ValueError, match="lacks member 1"):
        hdsa.HighFidelityLoop(low, hyperparameters={}).tell(start, result.history[0].state)


def test_a_study_is_saved_with_its_members(rod, shared_path):
    low, high = rod.pair(SPEEDS[:3], [1, 2, 3], correlation=0.5 + 0.5 * np.eye(3))
    controls, space = rod.controls(low.optimize()), low.control_space
    data = data_of(low, high, controls)
    update = paper_update(low, data)
    hdsa.save_study(shared_path / "update", update)
    again = hdsa.update_optimum(low, hdsa.load_study(shared_path / "update", low).posterior)
    assert_close(whole(space, again.std()), whole(space, update.std()))
    alone = hdsa.load_study(shared_path / "update").data
    assert alone.discrepancies.norms() == pytest.approx(update.data.discrepancies.norms())
    with pytest.raises(ValueError, match="it has 3 members, not 2"):
        hdsa.load_study(shared_path / "update", rod.pair(SPEEDS[:2])[0])
    for given in (data, data.for_problem(low).with_run(rod.wave, only(data.discrepancies[0], 1))):
        hdsa.save_study(shared_path / "data", given)
        loaded = hdsa.load_study(shared_path / "data", low).data
        means = (hdsa.correct_optimum(low, each, None).mean for each in (loaded, given))
        assert_close(*(whole(space, mean) for mean in means))


@pytest.mark.serial
def test_the_result_folder_shows_members(rod, tmp_path):
    low, high = rod.pair(SPEEDS[:4])
    update = paper_update(low, data_of(low, high, rod.controls(low.optimize())))
    hdsa.write_results(tmp_path, update, samples=2, survey=update.posterior.prior.survey(4))
    assert "discrepancy_1 member 3" in (tmp_path / "fields/state/step0000.pvtu").read_text()
    axes = hdsa.viz.plot_data(update.data).axes
    assert [each.get_title("left") for each in axes] == ["member 0", "member 2", "member 3"]
    assert hdsa.diagnose(update, samples=8).gain > 0


@pytest.mark.serial
def test_transient_members(rod):
    u, z, v, old = rod.u, rod.z, rod.v, fem.Function(rod.V)
    times, loss = np.linspace(0, 1, 5), u * v * ufl.dx

    def member(speed, rate):
        speed, rate = (fem.Constant(rod.V.mesh, value) for value in (speed, rate))
        inside = u.dx(0) * v.dx(0) + (4 * (u - old) + speed * u.dx(0) - z) * v
        return hdsa.TransientProblem(
            inside * ufl.dx + rate * loss + 2 * u * v * ufl.ds,
            running_cost=((u - rod.target) ** 2 + 1e-3 * z**2) * ufl.dx,
            state=u,
            control=z,
            old_state=old,
            times=times,
        )

    low, high = (hdsa.EnsembleProblem([member(s, r) for s in (-2.0, 3.0)]) for r in (0.0, 1.5))
    controls = [low.optimize()]
    (run,) = discrepancies(low, high, controls)
    paper = paper_update(low, hdsa.DiscrepancyData(controls, [run]))
    assert gap_left(high, controls[0], paper.mean) < 0.5
    update = hdsa.correct_optimum(low, hdsa.DiscrepancyData(controls, [only(run, 1)]), [loss])
    assert update.terms[0].coefficient == pytest.approx(1.5, rel=0.01)
    assert gap_left(high, controls[0], update.mean) < 1e-3


@pytest.mark.rank_independent
def test_the_loop_does_not_end_before_each_member_has_been_run(rod):
    low, _ = rod.pair(SPEEDS)
    loop, z = hdsa.HighFidelityLoop(low), low.optimize()
    loop.tell(z, only(low.solve(z), 0))
    assert not loop.result().converged
    loop.tell(z, low.solve(z))
    assert loop.result().converged
