"""Another program as the high-fidelity model."""

import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx.external.launcher import Launcher, Program
from hdsa_dolfinx.external.output import Field, NamedOutput, inside_the_folder
from hdsa_dolfinx.external.script import Command, checked_command
from hdsa_dolfinx.problems.base import MovingDomain, Problem
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.factory import communicator_of, space_of


class ExternalModel:
    """Another program as the high-fidelity model. It goes wherever a callback does.

    Each run gets a folder of its own, which keeps its inputs, its results and ``hdsa.log``. A
    non-zero exit, a time-out, a failed ``check``, and a result that is missing, stale or unreadable
    each raise ``ConvergenceError``, which the loop counts as a failed run.

    Examples:
        Here ``cp`` stands in for a solver that reads a source and writes a state.

        >>> model = hdsa.ExternalModel(
        ...     ["cp", "z.csv", "u.csv"], control_file="z.csv", read="u.csv", problem=problem
        ... )
        >>> state = model(z_low)  # or hdsa.optimize_high_fidelity(problem, model)

    Args:
        command: A program and its arguments, or a list of such commands. They run in turn in the
            run's folder. No shell interprets them.
        write: A folder of templates to copy, in which ``{{ control[0] }}`` stands for an entry of
            the control. Or a function ``write(control, folder)``, which every rank calls.
        read: The name of the result's file. Or a function ``read(folder)``, which every rank calls,
            and which returns what a callback would.
        field: The field in that file, as in ``read_field``. If the state is a list, one for each
            of its parts.
        read_options: Keyword arguments for ``read_field``, or with sensors for ``read_readings``.
            By default a steady result is the file's last step or row, and a transient one is taken
            at the problem's times.
        control_file: The name of a file to which ``write_field`` writes the control.
        check: Takes the text of the log, and returns whether the run is good.
        timeout: The most seconds for all the commands, without any time in a queue.
        submit: A command such as ``["sbatch", "--time=30"]``, which is given the run's shell
            script. Without it, the commands run on the machine of rank 0.
        env: More environment variables for the commands.
        problem: The low-fidelity problem, which gives the state's space and the communicator to
            calls outside a loop. By default it is that of the model's last loop.
        directory: Where the runs' folders go, unless a loop has a ``directory`` of its own.

    Raises:
        FileNotFoundError: If a program or the folder of templates is missing.
    """

    def __init__(
        self,
        command: Command | Sequence[Command],
        *,
        write: Callable[[Value, Path], object] | str | os.PathLike[str] | None = None,
        read: Callable[[Path], Any] | str | os.PathLike[str],
        field: Field = None,
        read_options: Mapping[str, Any] | None = None,
        control_file: str | os.PathLike[str] | None = None,
        check: Callable[[str], object] | None = None,
        timeout: float | None = None,
        submit: Command | None = None,
        env: Mapping[str, str | os.PathLike[str]] | None = None,
        problem: Problem | None = None,
        directory: str | os.PathLike[str] = "hdsa-runs",
    ) -> None:
        if write is None and control_file is None:
            raise ValueError("The program would never see the control: give write or control_file")
        if callable(read) and (field is not None or read_options is not None):
            raise ValueError("field and read_options go with a file's name in read, not a function")
        if check is not None and not callable(check):
            raise TypeError(f"check must be a function of the log, not {type(check).__name__}")
        if not isinstance(problem, Problem | None):
            raise TypeError(f"problem must be a problem, not {type(problem).__name__}")
        variables = {name: str(value) for name, value in (env or {}).items()}
        several = isinstance(command, list | tuple) and command
        commands = command if several and isinstance(command[0], list | tuple) else [command]
        if not callable(read):
            output = NamedOutput(inside_the_folder("read", read), field, dict(read_options or {}))
        self._program = Program(
            [checked_command("command", each, variables) for each in commands],
            write if write is None or callable(write) else _templates(write),
            None if control_file is None else inside_the_folder("control_file", control_file),
            read if callable(read) else output,
            check,
            None if timeout is None else positive_number("timeout", timeout),
            None if submit is None else checked_command("submit", submit, variables),
            variables,
        )
        self._directory = Path(directory).absolute()
        self._spaces = (
            None
            if problem is None
            else (problem.control_space, problem.state_space, problem.moving_domain)
        )

    def __repr__(self) -> str:
        return f"ExternalModel({'; '.join(map(shlex.join, self._program.commands))})"

    def __call__(self, control: Value) -> Any:
        """Run the program at a control, and return its result. Collective.

        Without a problem, a control that has no mesh is run by each caller alone.
        """
        if self._spaces is None:
            comm = communicator_of(control) or MPI.COMM_SELF
            launcher = Launcher(
                self._program, space_of(control, comm, "control"), None, self._directory, False
            )
        else:
            launcher = launcher_of(self, *self._spaces, None)
        run = launcher.prepare(launcher.controls.pack([control], "control"))
        try:
            run.start()
            return run.result(lambda _: None)
        except BaseException:
            run.stop()
            raise


def launcher_of(
    model: ExternalModel,
    controls: Space,
    results: Space,
    domain: MovingDomain | None,
    folder: Path | None,
) -> Launcher:
    """Return what runs a model for a loop. Jobs in the loop's own folder are taken up again."""
    model._spaces = controls, results, domain
    return Launcher(
        model._program, controls, results, folder or model._directory, bool(folder), domain
    )


def _templates(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"write must be a function or a folder, not {type(folder).__name__}")
    if not Path(folder).is_dir():
        raise FileNotFoundError(f"write must be a folder of templates, but {folder} is no folder")
    return Path(folder).absolute()
