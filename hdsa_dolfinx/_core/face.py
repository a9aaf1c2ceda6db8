"""The public face of a class that the package also uses from within."""

from collections.abc import Callable


def documented[T: type](names: str) -> Callable[[T], T]:
    """Let ``dir``, and so completion, offer only these public names on a class's instances.

    The others serve the layers above. They cannot take an underscore, since they were released.
    """

    def decorate(cls: T) -> T:
        def listed(self: object) -> list[str]:
            return [n for n in object.__dir__(self) if n.startswith("_") or n in names.split()]

        cls.__dir__ = listed  # type: ignore[method-assign, assignment]
        return cls

    return decorate
