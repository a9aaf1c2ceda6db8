"""TAO's bounded Newton trust-region method, on a problem that is scaled free of its units."""

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.failures import python_cause
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.shell import Shell, set_shell_preconditioner, shell_matrix
from hdsa_dolfinx.problems.optimization.iterate import Iterate

_Reason = PETSc.TAO.ConvergedReason
_REASON_NAMES = {code: name for name, code in vars(_Reason).items() if name.isupper()}
_GRADIENT_REDUCTION = 1e-6
# With inexact products, TAO solves only this far. A step that gains as much ends its run.
_FORCING = 1e-4
_SMALL_STEP = 1e-7
# TAO refuses infinite values, so this stands for the objective where the model fails.
_FAILED = 1e100


class TrustRegion:
    """One run of TAO, on x = z / length and f = J / height. Collective.

    The scales make both x and the curvature along the first direction of order one.

    Attributes:
        best: The last iterate that TAO accepted.
        steps: The number of its iterations. It is stopped at ``patience``.
        reason: Why TAO stopped.
        failure: The last failure of the model at a trial control.
    """

    def __init__(self, start: Iterate, options: SolverOptions, patience: float = np.inf) -> None:
        self._patience = patience
        self.best = self._trial = start
        self.reason: int = _Reason.CONVERGED_GATOL
        self.failure: ConvergenceError | None = None
        self._options, self.steps = options, 0
        self._first_slope = start.slope
        self._rows: npt.NDArray[np.integer] | slice = slice(None)
        self._space = start.problem.control_space
        if start.slope > 0 and self._choose_scales(start):
            self._run()

    @property
    def reason_name(self) -> str:
        """Why TAO stopped, in its own words."""
        return _REASON_NAMES.get(self.reason, str(self.reason))

    def _choose_scales(self, start: Iterate) -> bool:
        """Scale by the step to the minimum along ``descent``, and say if it is worth taking."""
        size, reach = start.largest(start.point.control), start.largest(start.descent)
        direction, slope = start.descent / reach, start.slope / reach
        curvature = start.dot(direction, start.hessian(direction, _FORCING))
        step = slope / abs(curvature) if curvature else size or abs(start.point.value) / slope or 1
        negligible = step <= 1e-3 * _SMALL_STEP * size or slope * step <= start.least_gain
        if curvature > 0 and negligible:
            return False
        # A power of two keeps a control exactly on its bound.
        self._length = 2.0 ** np.ceil(np.log2(max(size, step))) * start.units.lengths
        self._height = slope / step / start.dot(direction / self._length, direction / self._length)
        self._preconditioner_scale = step / reach * self._height
        return True

    def _run(self) -> None:
        space, bounds = self._space, self.best.bounds
        sizes = (space.size, space.global_size)
        hessian = PETSc.Mat().createPython((sizes, sizes), _Hessian(self), comm=space.comm)
        hessian.setUp()
        x, gradient, lower, upper = (hessian.createVecRight() for _ in range(4))
        x.array_w[:] = (self.best.point.control / self._length)[:, 0]
        for vector, bound in ((lower, bounds.lower), (upper, bounds.upper)):
            vector.array_w[:] = np.clip(
                (bound / self._length)[:, 0], PETSc.NINFINITY, PETSc.INFINITY
            )
        tao = PETSc.TAO().create(space.comm)
        try:
            tao.setOptionsPrefix(self._options.prefix)
            tao.setSolution(x)
            tao.setObjectiveGradient(self._evaluate, gradient)
            tao.setHessian(self._move_hessian, hessian)
            if self.best.bounded:
                tao.setVariableBounds(lower, upper)
            with self._options.applied(self._defaults()):
                tao.setFromOptions()
                if tao.getType() in ("bntr", "bntl", "bnls", "ntr", "ntl", "nls"):
                    set_shell_preconditioner(tao.getKSP().getPC(), self._precondition)
                tao.setMonitor(self._monitor)
                tao.solve()
            self.best, self.reason = self._iterate_at(x), tao.getConvergedReason()
            self.steps = tao.getIterationNumber()
        except PETSc.Error as error:
            raise python_cause(error) from None
        finally:
            for item in (tao, hessian, x, gradient, lower, upper):
                item.destroy()

    def _defaults(self) -> dict[str, str | float]:
        return {
            "tao_type": "bntr",
            "tao_max_it": 500,
            "tao_gatol": 0.0,
            "tao_grtol": 0.0,
            "tao_gttol": 0.0,
            "tao_trust0": 10 * np.sqrt(self._space.global_size),
            "tao_bnk_init_type": "constant",
            "tao_bnk_pc_type": "none",
            "tao_bnk_ksp_rtol": _FORCING if self.best.sketch else 0.3 * _GRADIENT_REDUCTION,
            "tao_bnk_ksp_norm_type": "natural",
        }

    def _iterate_at(self, x: PETSc.Vec) -> Iterate:
        control = self.best.bounds.clip(self._length * x.array_r[:, None])
        for known in (self.best, self._trial):
            if known.largest(control - known.point.control) == 0:
                return known
        self._trial = self.best.at(control)
        return self._trial

    def _evaluate(self, _: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        try:
            point = self._iterate_at(x).point
        except ConvergenceError as error:
            self.failure = error
            gradient.zeroEntries()
            return _FAILED
        gradient.array_w[:] = (point.gradient * self._length)[:, 0] / self._height
        return point.value / self._height

    def _move_hessian(self, _: PETSc.TAO, x: PETSc.Vec, hessian: PETSc.Mat, __: PETSc.Mat) -> None:
        self._centre = self._iterate_at(x)
        hessian.getPythonContext().added = 0.0
        self._rows = slice(None)

    def _monitor(self, tao: PETSc.TAO) -> None:
        previous, self.best = self.best, self._iterate_at(tao.getSolution())
        control = self.best.point.control
        step = self.best.largest(control - previous.point.control)
        stalled = 0 < step <= _SMALL_STEP * self.best.largest(control)
        quadratic = self.best.sketch and self.best.slope <= (10 * _FORCING) ** 2 * previous.slope
        stalled = stalled or tao.getIterationNumber() >= self._patience
        if stalled or quadratic or self.best.slope <= _GRADIENT_REDUCTION**2 * self._first_slope:
            tao.setConvergedReason(_Reason.CONVERGED_USER)

    def _multiply(self, directions: Array) -> Array:
        product = self._centre.hessian(self._length * directions, _FORCING)
        return product * (self._length / self._height)

    def _precondition(self, reduced: Array) -> Array:
        whole = self._centre.precondition(self._extend(reduced) / self._length) / self._length
        return self._preconditioner_scale * whole[self._rows]

    def _extend(self, reduced: Array) -> Array:
        whole = np.zeros((self._space.size, 1))
        whole[self._rows] = reduced
        return whole


class _Hessian(Shell):
    """The scaled Hessian. It tells the preconditioner which rows TAO has left free."""

    def __init__(self, run: TrustRegion) -> None:
        super().__init__(run._multiply)
        self._run = run

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Give TAO the order of magnitude, from which it guesses the active bounds."""
        diagonal.set(1.0)

    def createSubMatrix(
        self, mat: PETSc.Mat, rows: PETSc.IS, _: PETSc.IS, __: PETSc.Mat | None
    ) -> PETSc.Mat:
        """Restrict the Hessian to the free dofs."""
        run = self._run
        free = run._rows = rows.getIndices() - mat.getOwnershipRange()[0]
        return shell_matrix(
            run._space.comm, len(free), lambda reduced: run._multiply(run._extend(reduced))[free]
        )
