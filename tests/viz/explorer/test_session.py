import asyncio
import base64
import itertools
import json
import time

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.viz.explorer import charts
from hdsa_dolfinx.viz.explorer.editors import Editors
from hdsa_dolfinx.viz.explorer.panels import Panels
from hdsa_dolfinx.viz.explorer.recompute import Worker
from hdsa_dolfinx.viz.explorer.session import Session
from hdsa_dolfinx.viz.explorer.source import Source
from support.studies import KINDS, assert_same_survey, small_prior

pytestmark = pytest.mark.serial


def ordinates(trace):
    return np.frombuffer(base64.b64decode(trace["y"]["bdata"]))


def describe(panels, session):
    return panels.describe(session, panels.of_the_prior(session))


def boxes(editors):
    groups = editors.groups(editors.survey.hyperparameters)
    return {box["name"]: box["text"] for group in groups for box in group["boxes"]}


@pytest.mark.parametrize("kind", KINDS)
def test_every_view_marks_the_point_that_was_picked(comm, kind):
    survey = small_prior(comm, kind, cells=3).survey(4)
    session, panels = Session(Source(survey=survey)), Panels()
    session.accept(survey.replace(alpha_z=1.0, beta_z=0.2))
    views = ["state", "control"] + ["time"] * (kind == "coupled")
    for view, compare in itertools.product(views, ["none", "start"]):
        session.choices.view, session.choices.compare = view, compare
        session.pick("samples", 2)
        chart, described = charts.overview(session), describe(panels, session)
        after = [trace for trace in chart["data"] if "xaxis" not in trace]
        assert ordinates(after[-1]) == ordinates(after[0])[2:3]
        assert len(described) == (2 if compare == "none" else 3)
        json.dumps([chart, described], allow_nan=False)


def test_jumps_find_the_extremes_and_the_curve_is_that_point(comm):
    survey = small_prior(comm, "dirichlet").survey(5)
    session, panels = Session(Source(survey=survey)), Panels()
    session.choices.view = "control"
    for which, pick in (("smallest", np.min), ("median", np.median), ("largest", np.max)):
        session.jump(which)
        curve = ordinates(describe(panels, session)[0][0]["chart"]["data"][0])
        assert np.abs(curve).max() == pytest.approx(pick(survey.difference_maxima))


def test_scales_are_shared_on_request(comm):
    survey = small_prior(comm, "field", cells=3).survey(4)
    session, panels = Session(Source(survey=survey)), Panels()
    tops = {}
    for session.choices.colours in ("own", "panels", "samples"):
        tops[session.choices.colours] = [float(p["ticks"][0]) for p, _ in describe(panels, session)]
    assert tops["own"][1] == pytest.approx(survey.data_maxima[0, 0], rel=0.01)
    assert tops["panels"] == [max(tops["own"])] * 2
    assert tops["samples"] == pytest.approx([survey.state_maxima.max()] * 2, rel=0.01)


def test_boxes_change_the_selected_component_only(comm):
    editors = Editors(small_prior(comm, "coupled", cells=2).survey(1), 1, 1)
    assert boxes(editors)["alpha_t"] == "0.1, 0.3, 0.6, 1"
    assert editors.scaled("alpha_u", 2).alpha_u == (1.0, 4.0, 1e12)
    assert editors.typed("beta_z", " .5 ").beta_z == (0.05, 0.5)
    assert editors.typed("beta_u", "1e-1").beta_u == (0.02, 0.1, 0.02)
    assert editors.typed("alpha_t", "1").alpha_t[:2] == ((0.1, 0.3, 0.6, 1.0), (1.0,) * 4)
    assert editors.typed("anisotropy_u", "1, 4").anisotropy_u == ((1, 0), (0, 4))
    assert editors.typed("robin", "true").robin
    for text in ("", "0,5", "-1", "nan", "1e999", "<b>"):
        with pytest.raises(ValueError, match="alpha_z must be"):
            editors.typed("alpha_z", text)


@pytest.mark.parametrize(
    ("kind", "special"),
    [("vector", set()), ("field in time", {"beta_z", "anisotropy_z", "alpha_t", "beta_t"})],
)
def test_only_the_values_that_apply_have_boxes(comm, kind, special):
    always = {"alpha_u", "beta_u", "alpha_z", "alpha_d", "control_scale", "anisotropy_u", "robin"}
    assert set(boxes(Editors(small_prior(comm, kind).survey(1), 0, 0))) == always | special


def test_undo_stops_at_the_start(comm):
    survey = small_prior(comm, "vector").survey(1)
    session = Session(Source(survey=survey))
    for value in range(1, 100):
        session.accept(survey.replace(alpha_u=value))
    session.undo()
    assert session.survey.hyperparameters.alpha_u == 98
    for _ in range(100):
        session.undo()
    assert session.survey is survey


def test_the_time_view_and_its_figure_draw_the_same_runs(comm):
    session = Session(Source(survey=small_prior(comm, "coupled", cells=2).survey(2)))
    session.choose("view", "time")
    on_page = ordinates(charts.overview(session)["data"][1])
    lines = hdsa.viz.plot_time_view(session.survey).axes[0].lines
    saved = [line.get_ydata() for line in lines if line.get_linestyle() == "--"]
    np.testing.assert_array_equal(np.concatenate(saved), on_page[np.isfinite(on_page)])


def test_a_solve_reports_its_steps_and_stops_when_cancelled(comm):
    survey, steps, worker = small_prior(comm, "vector").survey(2), [], Worker()
    rough = survey.hyperparameters.replace(beta_u=1e-3)
    result = asyncio.run(worker.run(lambda: survey.replace(rough), steps.append))
    assert steps[0] == "Drawing samples 1 to 2 of 2"
    assert_same_survey(result, survey.replace(rough))

    def long_work():
        while time.monotonic() < deadline:
            survey.prior.sample(1)

    deadline = time.monotonic() + 60
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(worker.run(long_work, steps.append), 0.1))
    worker.close()
    assert time.monotonic() < deadline
