"""Tests of a problem's derivatives against differences."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.shown import Shown
from hdsa_dolfinx.linalg.blocks import Array, column_dots, column_maxima
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.callbacks import CallbackProblem
from hdsa_dolfinx.problems.differences import typical_sizes
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.spaces.base import Space, Value

_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
# A derivative that is zero is compared with this share of the function's own variation.
_FLOOR = 1e-3


@dataclass(frozen=True)
class DerivativeReport(Shown):
    """What ``check_derivatives`` found. It is true if nothing is wrong, and prints as a table.

    Attributes:
        errors: The relative error of each derivative, or ``None`` where it was not checked
            because it rests on one that is wrong.
        tolerance: The largest error that passes.
    """

    errors: Mapping[str, float | None]
    tolerance: float

    @property
    def wrong(self) -> tuple[str, ...]:
        """The names of the derivatives that failed."""
        errors = self.errors.items()
        return tuple(n for n, error in errors if error is not None and not error <= self.tolerance)

    def __bool__(self) -> bool:
        return not self.wrong

    def __repr__(self) -> str:
        return f"DerivativeReport(wrong: {', '.join(self.wrong) or 'none'})"

    def __str__(self) -> str:
        lines = [f"{'derivative':<22} relative error"]
        for name, error in self.errors.items():
            verdict = "WRONG" if name in self.wrong else "ok"
            result = "not checked" if error is None else f"{error:.1e}  {verdict}"
            lines.append(f"{name:<22} {result}")
        return "\n".join(lines)


def check_derivatives(
    problem: Problem, control: Value | None = None, *, seed: int = 0, tolerance: float = 1e-5
) -> DerivativeReport:
    """Compare each derivative with central differences along a random direction. Collective.

    Each error is the least over several steps. For a ``CallbackProblem`` the report has a line for
    each callback, where ``objective_gradient[0]`` is ∂J/∂u and ``objective_gradient[1]`` is ∂J/∂z.

    Args:
        problem: Any problem.
        control: Where to check. Zero can hide a wrong term. By default, the problem's own control.
        seed: The seed of the direction.
        tolerance: The largest relative error that passes.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a problem, such as CallbackProblem, not {type(problem).__name__}"
        )
    space = problem.control_space
    z = problem.initial_control() if control is None else space.pack([control], "control")
    checks = _Checks(problem, z, seed, positive_number("tolerance", tolerance))
    if isinstance(problem, CallbackProblem):
        return DerivativeReport(dict(checks.of_callbacks(problem)), tolerance)
    return DerivativeReport(dict(checks.of_linearization()), tolerance)


class _Checks:
    """Derivatives at one point along du and dz, which are as large as u and z."""

    def __init__(self, problem: Problem, z: Array, seed: int, tolerance: float) -> None:
        self._problem, self._tolerance, self._all_right = problem, tolerance, True
        self._states, self._controls = problem.state_space, problem.control_space
        self._point = problem.linearize(z)
        self._u, self._z = self._point.state, z
        self._sizes = typical_sizes(self._states, self._u, getattr(problem, "state_scale", None))
        control_sizes = typical_sizes(self._controls, z, getattr(problem, "control_scale", None))
        self._du = self._sizes * _direction(self._states, seed)
        self._dz = control_sizes * _direction(self._controls, seed)
        self._moved: Callable[[float], Linearization] = cache(
            lambda h: problem.linearize(z + h * self._dz)
        )

    def of_linearization(self) -> Iterator[tuple[str, float | None]]:
        point, moved, states, controls = self._point, self._moved, self._states, self._controls
        du, dz = self._du, self._dz
        shifted = cache(lambda h: self._problem.linearize(self._z, h * du))
        yield "state gradient", self._scalar(point.state_gradient, du, lambda h: shifted(h).value)
        yield "tangent", self._vector(states, point.tangent(dz), lambda h: moved(h).state)
        yield "gradient", self._scalar(point.gradient, dz, lambda h: moved(h).value)
        second = {
            "hessian": (controls, point.hessian(dz), lambda h: moved(h).gradient),
            "coupling": (states, point.coupling(dz), lambda h: moved(h).state_gradient),
            "coupling transpose": (
                controls,
                point.coupling_transpose(du),
                lambda h: shifted(h).gradient,
            ),
            "state hessian": (states, point.state_hessian(du), lambda h: shifted(h).state_gradient),
        }
        trusted = self._all_right
        for name, check in second.items():
            yield name, self._vector(*check) if trusted else None

    def of_callbacks(self, problem: CallbackProblem) -> Iterator[tuple[str, float | None]]:
        code, moved, states, controls = problem.routines, self._moved, self._states, self._controls
        u, z, du, dz = self._u, self._z, self._du, self._dz
        in_state, in_control = code.objective_gradient(u, z)
        yield (
            "objective_gradient[0]",
            self._scalar(in_state, du, lambda h: code.objective(u + h * du, z)),
        )
        yield (
            "objective_gradient[1]",
            self._scalar(in_control, dz, lambda h: code.objective(u, z + h * dz)),
        )
        if "objective_hessian" in code:
            trusted, changes = self._all_right, code.objective_hessian(u, z, du, dz)
            along = cache(lambda h: code.objective_gradient(u + h * du, z + h * dz))
            errors = (
                self._vector(states, changes[0], lambda h: along(h)[0]),
                self._vector(controls, changes[1], lambda h: along(h)[1]),
            )
            yield "objective_hessian", max(errors) if trusted else None
        dual = states.mass(du / self._sizes**2)
        pulled = code.linearized("adjoint", u, z, dual)
        yield "adjoint", self._scalar(pulled, dz, lambda h: self._dot(dual, moved(h).state))
        trusted = self._all_right
        if "tangent" in code:
            yield "tangent", self._vector(states, self._point.tangent(dz), lambda h: moved(h).state)
        if "hessian" in code:
            product = self._point.hessian(dz)
            yield (
                "hessian",
                self._vector(controls, product, lambda h: moved(h).gradient) if trusted else None,
            )

    def _dot(self, left: Array, right: Array) -> float:
        return float(column_dots(self._states.comm, left, right)[0])

    def _scalar(self, gradient: Array, direction: Array, along: Callable[[float], float]) -> float:
        claimed, centre, bends = self._dot(gradient, direction), along(0.0), []

        def error(h: float) -> float:
            ahead, behind = along(h), along(-h)
            bends.append(abs(ahead - 2 * centre + behind) / h**2)
            rate = (ahead - behind) / (2 * h)
            return abs(rate - claimed) / (max(abs(rate), abs(claimed), _FLOOR * min(bends)) or 1.0)

        return self._least(error)

    def _vector(self, space: Space, claimed: Array, along: Callable[[float], Array]) -> float:
        def error(h: float) -> float:
            ahead = along(h)
            rate = (ahead - along(-h)) / (2 * h)
            table = np.hstack([rate - claimed, rate, claimed, _FLOOR * ahead])
            maxima = [column_maxima(space.comm, table[part.rows]) for part in space.components]
            return max(row[0] / (row[1:].max() or 1.0) for row in maxima)

        return self._least(error)

    def _least(self, error: Callable[[float], float]) -> float:
        """Try smaller steps until one is clearly good. A step may be too long for the model."""
        least = np.inf
        for step in _STEPS:
            try:
                least = min(least, float(error(step)))
            except ConvergenceError:
                if step == _STEPS[-1]:
                    raise
            if least <= 1e-2 * self._tolerance:
                break
        self._all_right &= least <= self._tolerance
        return least


def _direction(space: Space, seed: int) -> Array:
    # Pure noise would all but cancel in a smooth functional.
    noise = space.white_noise(make_stream_ids(seed, "derivative check", 1))
    return 0.5 + 0.25 * noise
