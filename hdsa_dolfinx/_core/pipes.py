"""Let a write to a closed pipe or socket raise ``BrokenPipeError``, as Python intends."""

import ctypes
import signal


def ignore_sigpipe() -> None:
    """Ignore SIGPIPE again, unless the user has chosen its handler through ``signal``.

    PETSc catches it when it starts, and aborts the job. A library with a PETSc of its own, such as
    Gmsh, may do so again at any time, so call this before you open a pipe or a socket.
    """
    # Python still records its own choice, since it does not see what C code installs.
    if signal.getsignal(signal.SIGPIPE) == signal.SIG_IGN:
        # Unlike signal.signal, this works in any thread.
        ctypes.CDLL(None).signal(signal.SIGPIPE, ctypes.c_void_p(signal.SIG_IGN))
