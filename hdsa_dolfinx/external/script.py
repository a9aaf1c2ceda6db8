"""The shell script of one run, and the environment in which it starts.

The same script runs here and under any scheduler. It reports through files, and it enforces its own
time limit, so it needs neither Python nor a live loop.
"""

import math
import os
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

LOG, PRIVATE = "hdsa.log", ".hdsa"

type Command = Sequence[str | os.PathLike[str]]

# With these, a program that starts MPI would try to join our own job.
_OF_OUR_JOB = re.compile(
    r"(PMI|PMIX|SLURM|SLURMD|OMPI|OPAL_USER|PRTE_LAUNCHED|HYDI|HYDRA_CONTROL|I_MPI_INFO|PALS)(_|$)"
    r"|MPI_LOCAL|MPIR_CVAR_CH3_INTERFACE_HOSTNAME"
)
# These are the user's or the site's settings, though they start in the same way.
_SETTINGS = re.compile(
    r"SLURM_(CONF|JWT|MPI_TYPE|CLUSTERS)|OMPI_(ALLOW_RUN_AS_ROOT|CC|CXX|FC)"
    r"|OMPI_MCA_(?!ess|orte|pmix|initial_wdir|num_procs|shmem_RUNTIME)|PMIX_MCA_"
)

_SCRIPT = """\
#!/bin/sh
#SBATCH --job-name=hdsa-{name}
#SBATCH --no-requeue
#SBATCH --output=/dev/null
cd {folder} || exit
exec </dev/null >>{log} 2>&1

end() {{ # The first cause stands.
    [ -e {private}/end ] || {{ echo "$1" >"{private}/$1" && mv "{private}/$1" {private}/end; }}
}}

watch() {{
    trap '' TERM INT HUP
    start=$(date +%s)
    while sleep 1 && [ ! -e {private}/end ]; do
        age=$(($(date +%s) - start))
        [ $((age % 10)) = 0 ] && touch {private}/alive
        if [ -e {private}/stop ] || [ ! -d {private} ] || ! kill -0 $$ 2>/dev/null; then
            end signal
        elif [ {limit} -gt 0 ] && [ $age -gt {limit} ]; then
            end timeout
        else
            continue
        fi
        kill -s TERM 0
        sleep 3
        kill -s KILL 0
    done
}}

run() {{
    number=$1
    shift
    command -v "$1" >/dev/null || {{ end "missing $number"; exit 127; }}
    (exec "$@") || {{ status=$?; end "exit $number $status"; exit $status; }}
}}

trap 'end signal; exit 143' TERM INT HUP
[ -e {private}/stop ] && end signal && exit 143
touch {private}/started {private}/alive
watch &
{commands}
end done
"""


def script_of(folder: Path, commands: Sequence[Sequence[str]], timeout: float | None) -> str:
    """Return the text of the script that runs the commands in turn."""
    return _SCRIPT.format(
        name=folder.name,
        folder=shlex.quote(str(folder)),
        log=LOG,
        private=PRIVATE,
        limit=math.ceil(timeout or 0),
        commands="\n".join(f"run {k} {shlex.join(each)}" for k, each in enumerate(commands)),
    )


def environment(extra: Mapping[str, str]) -> dict[str, str]:
    """Return our variables without those of our own MPI or Slurm job, and with ``extra``."""
    return {
        name: value
        for name, value in os.environ.items()
        if _SETTINGS.match(name) or not _OF_OUR_JOB.match(name)
    } | dict(extra)


def allocation(commands: Sequence[Sequence[str]]) -> dict[str, str]:
    """Return the variables with which a command's ``srun`` shares our nodes, and asks for none."""
    job = os.environ.get("SLURM_JOB_ID")
    if job is None or not any(os.path.basename(command[0]) == "srun" for command in commands):
        return {}
    return {"SLURM_JOB_ID": job, "SLURM_OVERLAP": "1"}


def checked_command(name: str, command: Any, variables: Mapping[str, str]) -> list[str]:
    """Return a command as text, after looking for its program.

    A relative path that leads nowhere from here is left for the run's folder.
    """
    listed = isinstance(command, list | tuple) and len(command) > 0
    if not listed or not all(isinstance(word, str | os.PathLike) for word in command):
        raise ValueError(
            f"{name} must be a list of strings or paths, such as ['ccx', 'plate'], not {command!r}"
        )
    program, *arguments = map(os.fspath, command)
    found = shutil.which(program, path=environment(variables).get("PATH"))
    if found is not None:
        return [os.path.abspath(found) if os.sep in program else program, *arguments]
    if name == "command" and os.sep in program and not os.path.isabs(program):
        return [program, *arguments]
    cause = "is not executable" if os.path.isfile(program) else "was not found"
    raise FileNotFoundError(f"The program {program!r} {cause}")
