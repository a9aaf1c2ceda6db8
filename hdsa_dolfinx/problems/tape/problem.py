"""The adapter for a ``pyadjoint.ReducedFunctional``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.tape.segment import Segment, ancestors
from hdsa_dolfinx.problems.tape.slots import Slots
from hdsa_dolfinx.problems.tape.snapshot import Snapshot
from hdsa_dolfinx.spaces.series import TimeSeries


class TapeProblem(Problem):
    """The problem of a dolfinx-adjoint script. Collective.

    The tape is cut at the state, into a model and an objective. Every call replays what it needs,
    and leaves the tape and the script's Functions as it found them.

    Args:
        reduced_functional: A ``pyadjoint.ReducedFunctional``. Its control is one Function; several
            Constants, whose values go in and out as one array; or Functions and Constants, as a
            list. Controls that its ``derivative_components`` leaves out keep the values that they
            hold in the script.
        state: The taped Function that holds the state now, or a ``pyadjoint.Control`` that was
            made of it when it did, or a list of those. In time, a ``TimeSeries`` of either.
        control_times: The time of each control, if the controls are one field at several times.
    """

    def __init__(self, reduced_functional: Any, state: Any, control_times: Any = None) -> None:
        # dolfinx_adjoint itself is never imported here: that would start a new tape.
        import pyadjoint

        if not isinstance(reduced_functional, pyadjoint.ReducedFunctional):
            raise ValueError(
                f"Expected a pyadjoint.ReducedFunctional, not {type(reduced_functional).__name__}"
            )
        if reduced_functional.tape._checkpoint_manager is not None:
            raise ValueError("A tape with a checkpointing schedule is not supported")
        controls, self._held = _split_controls(reduced_functional, control_times)
        self._control = Slots(controls, "The control")
        self._state = Slots(state, "state")
        self.state_space, self.control_space = self._state.space, self._control.space
        self._functional = reduced_functional.functional.block_variable
        self._scale = float(reduced_functional.scale)
        self._stop_annotating = pyadjoint.stop_annotating
        self._cut(list(reduced_functional.tape.get_blocks()))

    def _cut(self, blocks: list[Any]) -> None:
        states, controls = self._state.variables, self._control.variables
        given = [*controls, *self._held]
        self._model = Segment(ancestors(blocks, states, given), controls)
        if not self._model.varying.intersection(states):
            raise ValueError("On the tape, state is not computed from the control")
        self._blocks = ancestors(blocks, [self._functional, *states], given)
        used = {variable for block in self._blocks for variable in block.get_dependencies()}
        self._held = [variable for variable in self._held if variable in used]
        in_model = set(self._model.blocks)
        rest = [block for block in self._blocks if block not in in_model]
        if self._functional not in Segment(rest, states).varying:
            raise ValueError(
                "On the tape, the functional is not computed from state. If the Function was "
                "changed or copied afterwards, pass a pyadjoint.Control made right after the solve."
            )
        self._objective = Segment(rest, [*self._model.varying, *states])
        # The objective may also read other results of the model, such as a filtered control.
        read = {variable for block in rest for variable in block.get_dependencies()}
        self._reads_model = bool((read & self._model.varying) - {*states, *controls})

    def initial_control(self) -> Array:
        """Return what the script's control holds now. Collective."""
        return self._control.read("output")

    def forward(self, controls: Array) -> Array:
        """Replay the model for each column. Collective."""
        states = np.empty((self.state_space.size, controls.shape[1]))
        for index in range(controls.shape[1]):
            with self._borrowed(controls[:, [index]]):
                self._model.recompute()
                states[:, [index]] = self._state.read("saved_output")
        return states

    def cost(self, state: Array, control: Array) -> float:
        """Replay the objective. Collective."""
        with self._borrowed(control):
            if self._reads_model:
                self._model.recompute()
            self._state.exchange("_checkpoint", self._state.functions(state))
            return self._value()

    def linearize(self, control: Array, offset: Array | None = None) -> Linearization:
        """Replay the tape and its adjoint, and keep their values. Collective."""
        with self._borrowed(control):
            return _TapeLinearization(self, control, offset)

    def _value(self) -> float:
        self._objective.recompute()
        return self._scale * float(self._functional.saved_output)

    def _reset(self, *kinds: str) -> None:
        for block in self._blocks:
            block.reset_variables(kinds)

    @contextmanager
    def _borrowed(self, control: Array | None = None) -> Iterator[None]:
        found = Snapshot(self._blocks)
        try:
            with self._stop_annotating():
                if control is not None:
                    for held in self._held:
                        held._checkpoint = held.output._ad_create_checkpoint()
                    self._control.exchange("_checkpoint", self._control.functions(control))
                yield
        finally:
            found.restore()


def _split_controls(reduced_functional: Any, times: Any) -> tuple[Any, list[Any]]:
    """Return the controls that vary, as ``Slots`` takes them, and the others' block variables."""
    controls = list(reduced_functional.controls)
    places, components = range(len(controls)), reduced_functional.derivative_components
    if not set(components or ()) <= set(places):
        raise ValueError(
            f"derivative_components is {components}, but the controls are 0 to {places[-1]}"
        )
    free = sorted(set(components or places))
    varying = [controls[place] for place in free]
    held = [controls[place].block_variable for place in places if place not in free]
    if times is not None:
        times = np.asarray(times)[free] if np.shape(times) == (len(controls),) else times
        series = TimeSeries(times, varying)
        return (series if len(series) > 1 else series[0]), held
    as_array = len(varying) > 1 or (held and _is_constant(varying[0]))
    return (varying if as_array else varying[0]), held


def _is_constant(control: Any) -> bool:
    output = control.block_variable.output
    return isinstance(output, fem.Function) and output.ufl_element().is_real


class _TapeLinearization(Linearization):
    """The model is swept at the state, and the objective at the state plus the offset."""

    def __init__(self, problem: TapeProblem, control: Array, offset: Array | None) -> None:
        self._problem, self._u, self._z = problem, problem._state, problem._control
        problem._reset("adjoint", "tlm", "hessian")
        problem._model.recompute()
        self.control, self.state = control.copy(), self._u.read("saved_output")
        self._observed = self._u.functions(self.state if offset is None else self.state + offset)
        with self._offset_added():
            self.value = problem._value()
            problem._functional.adj_value = problem._scale
            problem._objective.adjoint()
        self.state_gradient = self._u.read("adj_value")
        problem._model.adjoint()
        self.gradient = self._z.read("adj_value")
        self._snapshot = Snapshot(problem._blocks)

    def tangent(self, directions: Array) -> Array:
        return self._sweep(directions, None, "tangent")

    def tangent_transpose(self, dual: Array) -> Array:
        results = np.empty((self._z.space.size, dual.shape[1]))
        with self._problem._borrowed():
            self._snapshot.restore()
            # dolfinx-adjoint keeps dual vectors in a private class of its own.
            kind = type(next(v.adj_value for v in self._u.variables if v.adj_value is not None))
            for i in range(dual.shape[1]):
                self._problem._reset("adjoint")
                seeds = [kind(f.x, f.function_space) for f in self._u.functions(dual[:, [i]])]
                self._u.exchange("adj_value", seeds)
                self._problem._model.adjoint()
                results[:, [i]] = self._z.read("adj_value")
        return results

    def hessian(self, directions: Array) -> Array:
        return self._sweep(directions, None, "control")

    def coupling(self, directions: Array) -> Array:
        return self._sweep(directions, None, "state")

    def coupling_transpose(self, states: Array) -> Array:
        return self._sweep(np.zeros((self._z.space.size, states.shape[1])), states, "control")

    def state_hessian(self, states: Array) -> Array:
        return self._sweep(np.zeros((self._z.space.size, states.shape[1])), states, "state")

    def precondition(self, dual: Array) -> Array:
        return self._z.space.mass_solve(dual)

    def _sweep(self, controls: Array, offsets: Array | None, until: str) -> Array:
        rows = (self._z if until == "control" else self._u).space.size
        results = np.empty((rows, controls.shape[1]))
        with self._problem._borrowed():
            self._snapshot.restore()
            for i in range(controls.shape[1]):
                offset = 0.0 if offsets is None else offsets[:, [i]]
                results[:, [i]] = self._sweep_column(controls[:, [i]], offset, until)
        return results

    def _sweep_column(self, control: Array, offset: Array | float, until: str) -> Array:
        """Follow changes of z and w to the state, then to ∂Φ/∂w, and then to ∂Φ/∂z."""
        problem, u = self._problem, self._u
        problem._reset("tlm", "hessian")
        self._z.exchange("tlm_value", self._z.functions(control))
        problem._model.tangent()
        tangent = u.read("tlm_value")
        if until == "tangent":
            return tangent
        of_model = u.exchange("tlm_value", u.functions(tangent + offset))
        with self._offset_added():
            problem._objective.tangent()
            problem._functional.hessian_value = 0.0
            problem._objective.hessian()
        if until == "state":
            return u.read("hessian_value")
        u.exchange("tlm_value", of_model)
        problem._model.hessian()
        return self._z.read("hessian_value")

    @contextmanager
    def _offset_added(self) -> Iterator[None]:
        plain = self._u.exchange("_checkpoint", self._observed)
        yield
        self._u.exchange("_checkpoint", plain)
