"""What the page needs to label and to enable its selectors."""

import numpy as np

from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.space import member_weights
from hdsa_dolfinx.viz.explorer import surfaces
from hdsa_dolfinx.viz.explorer.answer_views import headline
from hdsa_dolfinx.viz.explorer.charts import Json
from hdsa_dolfinx.viz.explorer.panels import Field
from hdsa_dolfinx.viz.explorer.session import Choices, Session
from hdsa_dolfinx.viz.sketch import Axis, Scene


def facts_of(session: Session, fields: list[Field]) -> Json:
    """Describe a session, whose view shows these fields."""
    data, answer, view = session.data, session.answer, session.choices.view
    scenes = [each.canvas for each in fields if isinstance(each.canvas, Scene)]
    solids = [scene for scene in scenes if scene.cells.dimension == 3]
    # A vector in time is drawn against time, and needs no slider.
    sliders = {
        each.of_state
        for each in fields
        if not (isinstance(each.canvas, Axis) and each.canvas.label == "t")
    }
    of_state = view in ("fit", "state", "control", "time")
    facts: Json = {
        "views": session.views(),
        "prior": session.shows_prior,
        "editable": bool(session.history)
        and (session.shows_prior or (view == "answer" and session.source.refit is not None)),
        "can_survey": not session.history and session.source.make_survey is not None,
        "following": session.source.follower is not None,
        "headline": headline(session),
        "notes": session.source.notes,
        "recipe": session.source.recipe if answer else "",
        "references": _references(session) if scenes and view == "answer" else [],
        "warnings": len(answer.diagnosis.warnings) if answer and answer.diagnosis else 0,
        "runs": list(answer.run_numbers) if answer and view in ("fit", "readings") else [],
        "draws": answer.samples.shape[1] if answer and view == "answer" else 0,
        "members": len(member_weights(data.state_space)) if data and of_state else 1,
        "state_names": list(data.state_names) if data and of_state else [],
        "control_names": list(data.control_names) if data and (fields and view != "fit") else [],
        "times": _labels(data.state_space) if data and (True in sliders or view == "time") else [],
        "control_times": _labels(data.control_space) if data and False in sliders else [],
        "solid": bool(solids),
        "position": _position(solids[0], session.choices) if solids else "",
        "plane": any(map(surfaces.can_rise, scenes)),
        "steps_back": max(len(session.history) - 1, 0),
    }
    if session.shows_prior:
        survey = session.survey
        facts |= {"samples": len(survey), "modes": len(survey.mode_values)}
        facts |= {"capped": survey.capped, "selection": _selection(session)}
        facts["control_names"] = list(survey.data.control_names)
    return facts


def _references(session: Session) -> list[str]:
    """A comparison with earlier values takes the panel of the references."""
    compared = session.answer_before is not None
    return [] if compared or session.answer is None else list(session.answer.references)


def _position(solid: Scene, choices: Choices) -> str:
    """Say where the slices are, in the mesh's own coordinates."""
    point = solid.low + (solid.high - solid.low) * choices.position / 100
    # One step of the slider shows, however far the solid is from the origin.
    digits = 3 + int(np.log10(max(np.abs(point).max() / solid.size, 1)))
    normals = {"slices": "xyz", "surface": ""}.get(choices.cut, choices.cut)
    return ", ".join(f"{name} = {point['xyz'.index(name)]:.{digits}g}" for name in normals)


def _selection(session: Session) -> str:
    survey, choices = session.survey, session.choices
    if choices.view != "control":
        size = "norm" if choices.view == "time" else "maximum"
        return f"Sample {choices.sample}: {size} {session.sizes()[choices.sample, 0]:.4g}"
    if (mode := session.mode(survey)) is None:
        return "No mode of this component of the control is in the survey"
    largest = survey.difference_maxima[choices.component, choices.sample, mode]
    return f"Sample {choices.sample}, mode {mode}: maximum {largest:.4g}"


def _labels(space: Space) -> list[str]:
    return [] if space.times is None else [f"{time:.4g}" for time in space.times]
