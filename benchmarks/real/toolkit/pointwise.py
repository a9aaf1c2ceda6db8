"""Nonlinear expensive models, written as laws at quadrature points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.spatial import KDTree

from .models import Matrix, Nonlinear


class Quadrature:
    """The matrices from a scalar basis's dofs to its `value` and `gradient` at its `points`."""

    def __init__(self, basis: skfem.AbstractBasis) -> None:
        x = np.asarray(basis.global_coordinates())
        self.points, self._weights = x.reshape(len(x), -1), basis.dx.ravel()
        rows, columns = np.broadcast_arrays(
            np.arange(basis.dx.size).reshape(basis.dx.shape), basis.element_dofs[:, :, None]
        )

        def gather(values: list[np.ndarray]) -> sp.csr_array:
            entries = np.ravel(values), (rows.ravel(), columns.ravel())
            return sp.csr_array(entries, (basis.dx.size, basis.N))

        functions = [function for (function,) in basis.basis]
        self.value = gather([np.asarray(f) for f in functions])
        self.gradient = [gather([f.grad[axis] for f in functions]) for axis in range(len(x))]

    def against(self, test: sp.sparray) -> sp.csr_array:
        """Return the matrix from f at the points to ∫ f (test v)."""
        return sp.csr_array(test.T @ sp.diags_array(self._weights))


@dataclass
class Term:
    """The sum of `outputs` times what `law` returns, given `of_state` U and then `of_control` z.

    The law acts entry by entry, and is analytic, so that a complex step gives its derivatives.
    """

    law: Callable[..., Sequence[np.ndarray]]
    outputs: Sequence[Matrix]
    of_state: Sequence[Matrix]
    of_control: Sequence[Matrix] = ()

    def residual(self, U: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the term's value."""
        values = self.law(*self._inputs(U, z))
        return sum(output @ value for output, value in zip(self.outputs, values, strict=True))

    def derivative(self, U: np.ndarray, z: np.ndarray, *, in_control: bool = False) -> Matrix:
        """Return the term's derivative in the state or in the control."""
        inputs = self._inputs(U, z)
        operators, first = (
            (self.of_control, len(self.of_state)) if in_control else (self.of_state, 0)
        )
        total = sp.csr_array((len(U), len(z if in_control else U)))
        for i, operator in enumerate(operators, first):
            stepped = self.law(*inputs[:i], inputs[i] + 1e-30j, *inputs[i + 1 :])
            for output, value in zip(self.outputs, stepped, strict=True):
                if value.imag.any():
                    total = total + output @ (sp.diags_array(1e30 * value.imag) @ operator)
        return total

    def _inputs(self, U: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        return [A @ U for A in self.of_state] + [A @ z for A in self.of_control]


def with_terms(
    terms: Sequence[Term],
    observe: sp.sparray,
    *,
    matrix: sp.sparray | None = None,
    actuators: Matrix | None = None,
    load: np.ndarray | float = 0.0,
    fixed: np.ndarray | None = None,
) -> Nonlinear:
    """Return the model matrix U + terms = load + actuators z."""
    size = observe.shape[1]
    linear = sp.csr_array((size, size)) if matrix is None else matrix

    def driving(z: np.ndarray) -> Matrix:
        return sp.csr_array((size, len(z))) if actuators is None else actuators

    return Nonlinear(
        lambda U, z: linear @ U + sum(t.residual(U, z) for t in terms) - load - driving(z) @ z,
        lambda U, z: sum((t.derivative(U, z) for t in terms), linear),
        lambda U, z: sum((t.derivative(U, z, in_control=True) for t in terms), -driving(z)),
        observe,
        fixed,
    )


def fields(*sizes: int) -> list[sp.csr_array]:
    """Return the matrices that pick each field out of the unknowns, where they lie in turn."""
    starts = np.cumsum([0, *sizes])
    return [
        sp.eye_array(n, starts[-1], k=k, format="csr") for n, k in zip(sizes, starts, strict=False)
    ]


def nearest(nodes: np.ndarray, points: np.ndarray) -> sp.csr_array:
    """Return the matrix that reads the node nearest to each point."""
    return sp.eye_array(nodes.shape[1], format="csr")[KDTree(nodes.T).query(points.T)[1]]
