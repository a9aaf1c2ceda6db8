"""Which snapshot each variable of a time step stands for."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.forms.clock import Clock
from hdsa_dolfinx.problems.forms.controls import Controls
from hdsa_dolfinx.problems.forms.prescribed.expressions import Formula
from hdsa_dolfinx.problems.forms.prescribed.rows import PrescribedRows, Symbols
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.lists import ListSpace
from hdsa_dolfinx.spaces.series import SeriesSpace


class Stepping:
    """Turns blocks into histories, whose axes are (time, row, column), and back. Collective.

    The history of a steady control repeats it at every time. That of the state ends with the
    states before the first time, latest last, so that negative steps find them.

    Args:
        clock: The times.
        state: The unknown of a step.
        old_states: The states before it, latest first.
        controls: The control at the end of a step, and maybe that at its start.
        control_varies: Whether the control is a series.

    Attributes:
        inputs: The variables that a step is given.
        starts: The initial states, which may follow the control. ``start_from`` sets them.
    """

    def __init__(
        self,
        clock: Clock,
        state: Variable,
        old_states: Sequence[Variable],
        controls: Sequence[Controls],
        control_varies: bool,
    ) -> None:
        self.clock, self.state, self.old_states = clock, state, tuple(old_states)
        self.control, self._controls = controls[0], controls
        self.inputs = [*old_states, *(v for each in controls for v in each.variables)]
        for old in controls[1:]:
            if not control_varies:
                raise ValueError("old_control is for a control that varies: set control_varies")
            _require_same_layout(old, self.control)
        self.state_space = SeriesSpace(clock.times, state.space)
        self.control_space: Space = (
            SeriesSpace(clock.times, self.control.space) if control_varies else self.control.space
        )
        self.starts: list[PrescribedRows] = []

    def start_from(self, initial: Sequence[Value], symbols: Symbols) -> None:
        """Take the user's value for each old state at the first step. Collective."""
        self.starts = [self._start(value, symbols) for value in initial]

    def _start(self, value: Value, symbols: Symbols) -> PrescribedRows:
        listed, formulas = isinstance(value, list | tuple), []
        sources = list(value) if listed else [value]
        for index, (given, field) in enumerate(
            zip(sources, self.state.substitutions, strict=False)
        ):
            if isinstance(given, ufl.core.expr.Expr) and not isinstance(given, fem.Function):
                formulas.append(Formula.of(given, field.function_space, "initial_state"))
                sources[index] = formulas[-1].function
        read = partial(self.state.space.pack, [sources if listed else sources[0]], "initial_state")
        read()
        return PrescribedRows(self.state.space, read, sources, formulas, symbols)

    def at_start(self, controls: Array) -> dict[Variable, Array]:
        """Return views of the first control, and set the clock if the initial states need it."""
        if any(start.has_expressions for start in self.starts):
            self.clock.set(0)
        return self.control.split(controls[0])

    def inputs_of(self, step: int, states: Array, controls: Array) -> dict[Variable, Array]:
        """Return views of what the step to ``times[step]`` is given."""
        inputs = {old: states[step - 1 - lag] for lag, old in enumerate(self.old_states)}
        for lag, control in enumerate(self._controls):
            inputs |= control.split(controls[step - lag])
        return inputs

    def variables_of(self, step: int, states: Array, controls: Array) -> dict[Variable, Array]:
        """Return views of that step's result and inputs."""
        return {self.state: states[step], **self.inputs_of(step, states, controls)}

    def snapshot(self, step: int, states: Array, controls: Array) -> dict[Variable, Array]:
        """Return views of the state and the control at one time."""
        return {self.state: states[step], **self.control.split(controls[step])}

    def zeros(self, columns: int) -> tuple[Array, Array]:
        """Return a new history of states, and one of controls."""
        count = len(self.clock.times)
        states = np.zeros((count + len(self.old_states) - 1, self.state.space.size, columns))
        return states, np.zeros((count, self.control.space.size, columns))

    def start(self, controls: Array) -> Array:
        """Return a new history of states with the initial ones in it."""
        states = self.zeros(controls.shape[2])[0]
        for lag, start in enumerate(self.starts):
            states[-lag] = start.values(self.at_start(controls))
        return states

    def history(self, state: Array, control: Array) -> tuple[Array, Array]:
        """Return the histories of a control and of its solution."""
        controls = self.split_controls(control)
        states = self.start(controls)
        states[: len(controls)] = self.split_states(state)[: len(controls)]
        return states, controls

    def split_states(self, block: Array) -> Array:
        """Return a new history of a block of states, with zeros before the first time."""
        states = self.zeros(block.shape[1])[0]
        states[: len(self.clock.times)] = self.state_space.by_step(block).transpose(1, 0, 2)
        return states

    def split_controls(self, block: Array) -> Array:
        """Return the history of a block of primal controls."""
        if isinstance(self.control_space, SeriesSpace):
            return np.ascontiguousarray(self.control_space.by_step(block).transpose(1, 0, 2))
        return np.broadcast_to(block, (len(self.clock.times), *block.shape))

    def join_states(self, history: Array) -> Array:
        """Return the block of a history of states."""
        by_step = history[: len(self.clock.times)].transpose(1, 0, 2)
        return by_step.reshape(self.state_space.size, history.shape[2])

    def join_controls(self, history: Array) -> Array:
        """Return the block of a history of dual controls: the transpose of ``split_controls``."""
        if self.control_space.times is None:
            return history.sum(axis=0)
        return history.transpose(1, 0, 2).reshape(self.control_space.size, history.shape[2])


def old_variables(
    state: Variable, old_state: Any, initial: Any
) -> tuple[list[Variable], list[Any]]:
    """Read ``old_state`` and ``initial_state``, with an entry for each earlier step. Collective."""
    olds = [_filled(state, each, "old_state") for each in _by_step(state, old_state)]
    for old in olds:
        pairs = zip(old if isinstance(old, list) else [old], state.substitutions, strict=True)
        if not all(isinstance(f, fem.Function) and _share_dofs(f, new) for f, new in pairs):
            raise ValueError("old_state must be in the same function space as state")
    starts = olds if initial is None else _by_step(state, initial)
    if len(starts) not in (1, len(olds)):
        raise ValueError(f"initial_state must be one state, or {len(olds)}, as old_state is")
    starts = [_filled(state, each, "initial_state", olds[0]) for each in starts]
    names = ["old_state"] if len(olds) == 1 else [f"old_state[{k}]" for k in range(len(olds))]
    variables = [state.like(old, name) for old, name in zip(olds, names, strict=True)]
    return variables, starts * (len(olds) // len(starts))


def _by_step(state: Variable, given: Any) -> list[Any]:
    if not isinstance(given, list | tuple) or not given:
        return [given]
    nested = isinstance(given[0], list | tuple)
    return list(given) if nested or not isinstance(state.space, ListSpace) else [given]


def _filled(state: Variable, given: Any, name: str, defaults: Any = None) -> Any:
    """Return a state, in which each ``None`` of a list has become a default, or else zero."""
    if not isinstance(state.space, ListSpace):
        return given
    if not isinstance(given, list | tuple) or len(given) != len(state.space.parts):
        raise ValueError(f"{name} must be a list with an entry for each field of the state")
    defaults = defaults or [fem.Function(symbol.function_space) for symbol in state.substitutions]
    return [default if f is None else f for f, default in zip(given, defaults, strict=True)]


def _share_dofs(first: fem.Function, second: fem.Function) -> bool:
    spaces = first.function_space, second.function_space
    same_real = spaces[0].ufl_element().is_real and first.ufl_element() == second.ufl_element()
    return spaces[0]._cpp_object is spaces[1]._cpp_object or same_real


def _require_same_layout(old: Controls, new: Controls) -> None:
    pairs = list(zip(old.variables, new.variables, strict=False))
    same = all(type(a) is type(b) and _share_dofs(a.function, b.function) for a, b in pairs)
    if not same or len(old.rows) != len(new.rows):
        raise ValueError(f"{old.name} must be in the same function space as {new.name}")
