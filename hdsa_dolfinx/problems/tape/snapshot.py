"""Everything that evaluating a tape changes, saved so that it can be put back."""

from collections.abc import Iterable, Iterator
from typing import Any

from dolfinx import fem, la

from hdsa_dolfinx.linalg.blocks import Array

_VALUES = ("_checkpoint", "adj_value", "tlm_value", "hessian_value")


class Snapshot:
    """The values on some blocks of a tape.

    A replay rebinds the checkpoints. It also writes in place: into the user's own state, and into
    the adjoint solutions that a block keeps for its Hessian. So arrays are saved too.
    """

    def __init__(self, blocks: Iterable[Any]) -> None:
        self._bindings: list[tuple[Any, str, Any]] = []
        holders = []
        for block in blocks:
            own = getattr(block, "__dict__", {})
            self._bindings += [
                (block, name, value) for name, value in own.items() if _arrays_in(value)
            ]
            for variable in variables_of(block):
                self._bindings += [(variable, name, getattr(variable, name)) for name in _VALUES]
                holders.append(variable.output)
        holders += [value for _, _, value in self._bindings]
        unique = {id(holder): holder for holder in holders}.values()
        self._arrays = [(array, array.copy()) for holder in unique for array in _arrays_in(holder)]

    def restore(self) -> None:
        """Put the values back."""
        for owner, name, value in self._bindings:
            setattr(owner, name, value)
        for array, saved in self._arrays:
            array[:] = saved


def variables_of(block: Any) -> Iterator[Any]:
    """Yield the block variables that a block reads or writes."""
    yield from block.get_dependencies()
    yield from block.get_outputs()


def _arrays_in(value: Any) -> list[Array]:
    if isinstance(value, fem.Function):
        return [value.x.array]
    if isinstance(value, la.Vector):
        return [value.array]
    if isinstance(value, list | tuple):
        return [array for item in value for array in _arrays_in(item)]
    return []
