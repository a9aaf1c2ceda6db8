"""Which snapshot each variable of a time step stands for."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.forms.clock import Clock
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.series import SeriesSpace


class Stepping:
    """Turns blocks into histories, whose axes are (time, row, column), and back. Collective.

    The history of a steady control repeats it at every time.

    Attributes:
        inputs: The variables that a step is given, the old state first.
    """

    def __init__(
        self,
        clock: Clock,
        state: Variable,
        old_state: Variable,
        control: Variable,
        old_control: Variable | None,
        control_varies: bool,
    ) -> None:
        self.clock, self.state, self.control = clock, state, control
        self._old_state, self._old_control = old_state, old_control
        self.inputs = [old_state, control]
        _require_same_layout(old_state, state)
        if old_control is not None:
            if not control_varies:
                raise ValueError("old_control is for a control that varies: set control_varies")
            _require_same_layout(old_control, control)
            self.inputs.append(old_control)
        self.state_space = SeriesSpace(clock.times, state.space)
        self.control_space: Space = (
            SeriesSpace(clock.times, control.space) if control_varies else control.space
        )

    def inputs_of(self, step: int, states: Array, controls: Array) -> dict[Variable, Array]:
        """Return views of what the step to ``times[step]`` is given."""
        inputs = {self._old_state: states[step - 1], self.control: controls[step]}
        if self._old_control is not None:
            inputs[self._old_control] = controls[step - 1]
        return inputs

    def variables_of(self, step: int, states: Array, controls: Array) -> dict[Variable, Array]:
        """Return views of that step's result and inputs."""
        return {self.state: states[step], **self.inputs_of(step, states, controls)}

    def zeros(self, variable: Variable, columns: int) -> Array:
        """Return a new history."""
        return np.zeros((len(self.clock.times), variable.space.size, columns))

    def split_states(self, block: Array) -> Array:
        """Return the history of a block of states."""
        return np.ascontiguousarray(self.state_space.by_step(block).transpose(1, 0, 2))

    def split_controls(self, block: Array) -> Array:
        """Return the history of a block of primal controls."""
        if isinstance(self.control_space, SeriesSpace):
            return np.ascontiguousarray(self.control_space.by_step(block).transpose(1, 0, 2))
        return np.broadcast_to(block, (len(self.clock.times), *block.shape))

    def join_states(self, history: Array) -> Array:
        """Return the block of a history of states."""
        return history.transpose(1, 0, 2).reshape(self.state_space.size, history.shape[2])

    def join_controls(self, history: Array) -> Array:
        """Return the block of a history of dual controls: the transpose of ``split_controls``."""
        if self.control_space.times is None:
            return history.sum(axis=0)
        return history.transpose(1, 0, 2).reshape(self.control_space.size, history.shape[2])


def _require_same_layout(old: Variable, new: Variable) -> None:
    spaces = old.function.function_space, new.function.function_space
    same = spaces[0]._cpp_object is spaces[1]._cpp_object
    same |= spaces[0].ufl_element().is_real and spaces[0].ufl_element() == spaces[1].ufl_element()
    if not same or type(old) is not type(new):
        raise ValueError(f"{old.name} must be in the same function space as {new.name}")
