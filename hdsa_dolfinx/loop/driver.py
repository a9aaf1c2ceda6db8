"""Alternate high-fidelity runs and updates."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hdsa_dolfinx._core.checks import positive_number, whole_number
from hdsa_dolfinx._core.collective import ConvergenceError, collective_errors, warn
from hdsa_dolfinx._core.progress import advance, say, stage
from hdsa_dolfinx._core.shown import counted
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.loop.evaluation import Evaluation, evaluator, started
from hdsa_dolfinx.loop.fingerprint import fingerprint, still_holds
from hdsa_dolfinx.loop.journal import Journal, agree
from hdsa_dolfinx.loop.logbook import Logbook
from hdsa_dolfinx.loop.own_mesh import OwnMesh
from hdsa_dolfinx.loop.paper import PaperStanding
from hdsa_dolfinx.loop.result import LoopResult, Run
from hdsa_dolfinx.loop.settings import (
    Method,
    Settings,
    checked_data_options,
    checked_hyperparameters,
    checked_sensors,
    uses_the_paper,
)
from hdsa_dolfinx.loop.strategy import CorrectionStanding, Standing
from hdsa_dolfinx.posterior.terms.learn import Terms, named_candidates
from hdsa_dolfinx.posterior.update import checked_rank
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance
from hdsa_dolfinx.prior.data.geometry import GivenGeometry
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.runs import ROUNDED
from hdsa_dolfinx.prior.sensors.fit import warn_of_odd_sensors
from hdsa_dolfinx.prior.sensors.sensors import Sensors
from hdsa_dolfinx.prior.settings import CorrectionSettings, checked_settings
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds, Limits
from hdsa_dolfinx.problems.optimization.minimize import minimize
from hdsa_dolfinx.problems.routines import pack_dual
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.ensemble.space import (
    missing_members,
    pack_runs,
)


class HighFidelityLoop:
    """The loop of ``optimize_high_fidelity``, as ``ask`` and ``tell``. Everything is collective.

    With a directory, each call may come from another job, on any number of ranks.

    Examples:
        >>> loop = hdsa.HighFidelityLoop(problem, directory="queue")
        >>> control = loop.ask()
        >>> loop.tell(control, accurate.solve(control))  # later, from any process
        >>> len(loop.history())
        1

    Args:
        problem: The low-fidelity problem.
        initial: The first control to run. By default it is ``problem.optimize(bounds=bounds)``.
        bounds: ``(lower, upper)``, each ``None``, a number or a value of the control's kind.
        directory: The folder in which each run is saved at once. Runs that it holds are taken up.
        method: ``"correction"`` for ``correct_optimum``, or ``"paper"`` for the paper's prior. The
            default is the first, unless ``hyperparameters`` is given.
        hyperparameters: For the paper's prior. Fixed ``Hyperparameters``, or keyword arguments for
            ``estimate_hyperparameters``, which finds the others after each run.
        data_options: Keyword arguments for ``DiscrepancyData``, such as ``bcs`` or ``constraints``.
        radius: The longest step from the best run, in the control's L² norm. With the paper's
            prior, the first is by default at most ``control_scale`` or ‖z̃‖.
        rtol: The loop ends when the best run is expected to be above the true optimum by less than
            this share of the gain so far. With the paper's prior, when the predicted gain is.
        rank: With the paper's prior, the rank of the projected Hessian.
        seed: The seed of the estimators and of batches.
        terms: As in ``correct_optimum``.
        state_covariance: Likewise.
        geometry: The expensive model's own mesh, as in ``DiscrepancyData``. By default it is
            the one that the first run's state is on, or was read from. A folder keeps it.
        settings: As in ``correct_optimum``.
        sensors: If given, a run returns their readings, and its state and objective are estimates.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        initial: Value | None = None,
        bounds: Limits | None = None,
        directory: str | os.PathLike[str] | None = None,
        method: Method | None = None,
        hyperparameters: Hyperparameters | Mapping[str, Any] | None = None,
        data_options: Mapping[str, Any] | None = None,
        radius: float | None = None,
        rtol: float = 1e-3,
        rank: int | None = None,
        seed: int = 0,
        terms: Terms = "auto",
        state_covariance: GivenCovariance = None,
        geometry: GivenGeometry = None,
        settings: CorrectionSettings | None = None,
        sensors: Sensors | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"Expected a problem, such as SteadyProblem, not {type(problem).__name__}"
            )
        named = named_candidates(problem, terms)
        if paper := uses_the_paper(method, hyperparameters):
            hyperparameters = {} if hyperparameters is None else hyperparameters
            if named or state_covariance is not None:
                raise ValueError(
                    "With method='paper' or with hyperparameters, the loop takes no "
                    + ("terms" if named else "state_covariance")
                )
        self._standing_of = PaperStanding if paper else CorrectionStanding
        self._problem, self._space = problem, problem.control_space
        self._settings = Settings(
            problem,
            Bounds.parse(self._space, bounds),
            checked_hyperparameters(hyperparameters),
            named,
            checked_data_options(problem, data_options or {}, state_covariance),
            None if radius is None else positive_number("radius", radius),
            positive_number("rtol", rtol, or_zero=True),
            checked_rank(rank, self._space),
            whole_number("seed", seed),
            state_covariance,
            checked_settings(settings),
            checked_sensors(problem, sensors, paper, data_options or {}),
        )
        self._results = self._settings.readings or problem.state_space
        self._own_mesh = OwnMesh(problem, geometry)
        self._journal = Journal(self._results, self._space, directory)
        self._initial = None if initial is None else self._checked_initial(initial)
        self._standing: Standing = self._standing_of(self._settings, [])
        self._logbook = Logbook(self._journal.folder, self._space.comm)

    def __repr__(self) -> str:
        folder = "" if self._journal.folder is None else f", in {self._journal.folder.name}"
        return f"HighFidelityLoop({counted(len(self._journal.entries), 'run')}{folder})"

    def _checked_initial(self, initial: Value) -> Array:
        column, entries = self._space.pack([initial], "initial"), self._journal.entries
        if not self._settings.allows(column):
            raise ValueError("initial is outside the bounds")
        if entries and not any(agree(self._space, column, e.control, ROUNDED) for e in entries):
            raise ValueError(
                f"The runs in {self._journal.folder} did not start from initial. Leave it out to "
                "go on with them, or choose another directory."
            )
        return self._settings.bounds.clip(column)

    def _current(self) -> Standing:
        self._journal.refresh()
        if list(map(id, self._standing.entries)) != list(map(id, self._journal.entries)):
            settings = replace(
                self._settings, geometry=self._own_mesh.current(self._journal.folder)
            )
            self._standing = self._standing_of(settings, self._journal.entries)
        return self._standing

    def ask(self, count: int | None = None) -> Any:
        """Return the next control to run, or ``None`` if the loop has converged.

        With ``count``, return a list of at most that many, to be run side by side. The first run
        goes alone, since the others depend on it. Until every control that was handed out has been
        told, asking again returns those that are still open, unless the problem has changed.
        """
        wanted = 1 if count is None else whole_number("count", count, 1)
        controls = [self._space.unpack(z) for z in self._open_controls(wanted)[:, :wanted].T]
        return controls if count is not None else next(iter(controls), None)

    @stage("Choosing the next run")
    def _open_controls(self, count: int) -> Array:
        standing, controls = self._current(), self._journal.pending()
        if controls.shape[1] and (standing.best is not None or self._initial is None):
            if still_holds(self._settings, controls, *self._journal.requested):
                return controls
            say("The problem or the options have changed, so the open runs are chosen again.")
            standing = self._standing = self._standing_of(self._settings, self._journal.entries)
        self._logbook.note_update(standing)
        if standing.best is None:
            controls = self._first_control()
        elif standing.converged:
            return controls[:, :0]
        else:
            controls = standing.next_runs(count)
            if domain := self._problem.moving_domain:
                controls = domain.within_reach(controls, standing.entries[standing.best].control)
        self._journal.request(controls, fingerprint(self._settings, controls[:, :1]))
        return controls

    def _first_control(self) -> Array:
        if (first := self._initial) is None:
            start = self._problem.initial_control()
            first = minimize(self._problem, start, self._settings.bounds).control
        hyper = self._settings.hyperparameters
        scaled = not isinstance(hyper, Mapping) or {"control_scale", "alpha_z"} & set(hyper)
        if not scaled and not self._space.norms(first).any():
            raise ValueError(
                "The first control is zero, so it gives no scale for changes of the control. Pass "
                "hyperparameters={'control_scale': ...}, the norm of a typical change."
            )
        return first

    def tell(self, control: Value, state: Value | None, gradient: Value | None = None) -> None:
        """Record a run, and save it at once. It need not be one that was asked for.

        Args:
            control: z.
            state: S(z), on our mesh or its own, or the sensors' readings. ``None`` says that
                the model fails at this control, so that the next one lies nearer to the best run.
                In an ensemble's list, ``None`` stands for a member that was not run.
            gradient: The gradient of J(S(z), z), as a control that holds a dual vector. To add it
                later, tell the same run again with it.

        Raises:
            ValueError: If a value is unfit. If only the gradient is, the run is kept without it.
            OSError: If the run cannot be saved. It stays in memory, and each later call on this
                loop saves it or raises again.
        """
        self._tell(control, state, gradient, None)

    def _tell(
        self, control: Value, state: Value | None, gradient: Value | None, seconds: float | None
    ) -> str:
        z = self._space.pack([control], "control")
        u = None
        if state is not None:
            state = self._own_mesh.on_our_mesh(state)
            u = self._checked_state(state, z)
            if self._standing_of is not PaperStanding:
                self._own_mesh.note(state, self._journal.folder)
        elif gradient is not None:
            raise ValueError("A run that failed has no gradient: give the state, or leave both out")
        try:
            g = None if gradient is None else pack_dual(self._space, gradient, "The gradient")
        except ValueError as error:
            self._record(z, u, None, seconds)
            error.add_note("The run is kept without it. Tell the same run again to add a gradient.")
            raise
        return self._record(z, u, g, seconds)

    def _checked_state(self, state: Value, control: Array) -> Array:
        if readings := self._settings.readings:
            return readings.column(state, "The list of readings")
        space, name = self._problem.state_space, "The high-fidelity state"
        if self._standing_of is PaperStanding:
            column = space.pack([state], name)
        else:
            column = pack_runs(space, [state], name)
        whole = column
        if missing_members(space, column).any():
            whole = np.where(np.isnan(column), self._problem.forward(control), column)
        if not np.isfinite(self._problem.cost(whole, control)):
            raise ValueError("The objective is NaN or infinite at the high-fidelity state")
        return column

    def _record(self, z: Array, u: Array | None, g: Array | None, seconds: float | None) -> str:
        known = {entry.name for entry in self._journal.entries}
        try:
            self._journal.refresh()
            others = [entry.control for entry in self._journal.entries if entry.name not in known]
        finally:
            # Another job's damaged file must not cost this run.
            name = self._journal.add(z, u, g)
        self._logbook.note_run(self._current(), seconds)
        if any(agree(self._space, z, control, ROUNDED) for control in others):
            warn(
                "Another job has run this control too. Every job that asks gets the same open "
                "controls, so let one job ask, and share them out."
            )
        return name

    def history(self) -> tuple[Run, ...]:
        """Return each run's ``control``, ``state`` and ``objective``, without another update."""
        standing, runs = self._current(), list[Run]()
        for index, record in enumerate(self._logbook.records(standing)):
            entry, readings = standing.entries[index], None
            state = None if entry.state is None else self._results.unpack(entry.state[:, 0])
            if state is not None and self._settings.readings:
                estimate = self._problem.state_space.unpack(standing.states[index][:, 0])
                state, readings = estimate, state
            control = self._space.unpack(entry.control[:, 0])
            gradient = None if entry.gradient is None else self._space.unpack(entry.gradient[:, 0])
            numbers = record.objective, record.expected_gap, record.seconds
            runs.append(Run(control, state, *numbers, gradient, readings))
        return tuple(runs)

    def result(self) -> LoopResult:
        """Return the best run, the update and the history so far."""
        self._logbook.note_update(self._current())
        history, standing = self.history(), self._standing
        if standing.best is None:
            raise ValueError("There is no result before a run within the bounds has been told")
        if not standing.feasible:
            warn("No run meets the constraints yet, so the best is the one that breaks them least.")
        warn_of_odd_sensors(standing.update.readings)
        best = history[standing.best]
        assert best.objective is not None
        return LoopResult(
            best.control,
            best.state,
            best.objective,
            standing.update,
            history,
            standing.expected_gain,
            bool(standing.converged),
        )

    @stage("High-fidelity loop")
    def run(
        self, high_fidelity: Callable[[Value], Value], runs: int = 8, *, batch: int = 1
    ) -> LoopResult:
        """Ask, run and tell until there are ``runs`` runs in all, or the loop has converged.

        The arguments are those of ``optimize_high_fidelity``.
        """
        spaces = self._space, self._results
        prepare = evaluator(
            high_fidelity, *spaces, self._journal.folder, self._problem.moving_domain
        )
        runs, batch = whole_number("runs", runs, 1), whole_number("batch", batch, 1)
        try:
            with self._journal.locked():
                self._run_until(runs, batch, prepare)
                return self.result()
        except BaseException as error:
            self._leave_runs_with(error)
            raise

    def _run_until(self, runs: int, batch: int, prepare: Callable[[Array], Evaluation]) -> None:
        number = 0
        # A repeat is recorded once, so the entries alone might never reach the limit.
        while (number := max(number, len(self._current().entries))) < runs:
            start, count = time.monotonic(), min(batch, runs - number)
            advance(number, runs)
            controls = self._open_controls(count).T[:count, :, None]
            if len(controls) == 0:
                break
            evaluations = [prepare(control) for control in controls]
            with started(evaluations, resumable=self._journal.folder is not None):
                for control, evaluation in zip(controls, evaluations, strict=True):
                    number += 1
                    with stage(f"Run {number}"):
                        self._finish(evaluation, control)
                    if evaluation is evaluations[-1]:
                        self._logbook.note_update(self._current())
                    self._logbook.report(self._standing, runs, time.monotonic() - start)

    def _finish(self, evaluation: Evaluation, control: Array) -> None:
        def accept(returned: Any) -> None:
            self._checked_state(self._own_mesh.on_our_mesh(self._outcome(returned)[0]), control)

        try:
            state, gradient = self._outcome(evaluation.result(accept))
            if state is None:
                raise ValueError("high_fidelity returned None instead of the state")
        except ConvergenceError as error:
            if self._standing.best is None:
                raise
            warn(f"A high-fidelity run failed, so the next step is shorter: {error}")
            state = gradient = None
        name = self._tell(self._space.unpack(control[:, 0]), state, gradient, evaluation.seconds)
        evaluation.saved_as(name)

    def _outcome(self, returned: Any) -> tuple[Value | None, Value | None]:
        """Split what the model returned. A state may be a pair too, but then not one of states."""
        if not isinstance(returned, tuple) or len(returned) != 2:
            return returned, None
        space = self._results
        try:
            with collective_errors(space.comm):
                space.read(returned, "The high-fidelity state")
        except ValueError:
            return returned
        return returned, None

    def _leave_runs_with(self, error: BaseException) -> None:
        vars(error)["loop"] = self
        folder, count = self._journal.folder, len(self._journal.entries)
        saved = "" if folder is None else f", or call again with the directory {folder}"
        if folder is not None and (unsaved := len(self._journal.unsaved)):
            saved = f". {unsaved} of them could not be saved in {folder}: its next call tries again"
        error.add_note(
            f"The {count} finished high-fidelity runs are kept. To go on, use the `loop` attribute "
            f"of this error, a HighFidelityLoop{saved}."
        )


def optimize_high_fidelity(
    problem: Problem,
    high_fidelity: Callable[[Value], Value],
    runs: int = 8,
    *,
    batch: int = 1,
    initial: Value | None = None,
    bounds: Limits | None = None,
    directory: str | os.PathLike[str] | None = None,
    method: Method | None = None,
    hyperparameters: Hyperparameters | Mapping[str, Any] | None = None,
    data_options: Mapping[str, Any] | None = None,
    radius: float | None = None,
    rtol: float = 1e-3,
    rank: int | None = None,
    seed: int = 0,
    terms: Terms = "auto",
    state_covariance: GivenCovariance = None,
    geometry: GivenGeometry = None,
    settings: CorrectionSettings | None = None,
    sensors: Sensors | None = None,
) -> LoopResult:
    """Minimise the high-fidelity objective in a few runs. It needs no derivative. Collective.

    The first run is at the low-fidelity optimum. Each later one is at the optimum of the model as
    all the runs so far correct it, as in ``correct_optimum``. If that would gain little beside the
    expected gap to the true optimum, the run explores where the optimum is least certain.

    Examples:
        >>> flow = u.dx(0) * v * ufl.dx
        >>> accurate = hdsa.SteadyProblem(residual + flow, objective, state=u, control=z)
        >>> result = hdsa.optimize_high_fidelity(problem, accurate.solve, runs=3, directory="runs")
        >>> assert result.objective < accurate.objective(z_low)

    Args:
        problem: The low-fidelity problem.
        high_fidelity: Takes a control on every rank, and returns S(z) in the problem's state space,
            or the tuple ``(state, gradient)`` with the dual gradient of J(S(z), z).
            A ``ConvergenceError`` counts as a run, and shortens the next step. Any other error is
            raised, with the runs so far in its attribute ``loop``, a ``HighFidelityLoop``.
            For another program, give an ``ExternalModel``.
        runs: The most runs, those that ``directory`` holds included.
        batch: The runs between two updates, after the first run. Those of an ``ExternalModel`` go
            side by side.
        initial: The first control to run, by default the low-fidelity optimum.
        bounds: ``(lower, upper)`` for the control.
        directory: The folder that keeps the runs, from which a later call resumes. A second job
            on the same folder waits for the first.
        method: ``"correction"`` or ``"paper"``. This and the rest are as in ``HighFidelityLoop``.
        hyperparameters: Those of the paper's prior, which they select.
        data_options: Keyword arguments for ``DiscrepancyData``.
        radius: The longest step from the best run.
        rtol: The share of the gain so far below which another run is not worth making.
        rank: With the paper's prior, the rank of the projected Hessian.
        seed: The seed of the estimators and of batches.
        terms: As in ``correct_optimum``.
        state_covariance: Likewise.
        geometry: The expensive model's own mesh, as in ``DiscrepancyData``. By default it is
            the one that the first run's state is on, or was read from. A folder keeps it.
        settings: As in ``correct_optimum``.
        sensors: If given, a run returns their readings, and its state and objective are estimates.
    """
    whole_number("runs", runs, 1)
    loop = HighFidelityLoop(
        problem,
        initial=initial,
        bounds=bounds,
        directory=directory,
        method=method,
        hyperparameters=hyperparameters,
        data_options=data_options,
        radius=radius,
        rtol=rtol,
        rank=rank,
        seed=seed,
        terms=terms,
        state_covariance=state_covariance,
        geometry=geometry,
        settings=settings,
        sensors=sensors,
    )
    return loop.run(high_fidelity, runs, batch=batch)
