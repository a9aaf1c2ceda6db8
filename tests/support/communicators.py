from mpi4py import MPI


def free_communicators(limit):
    """Count the communicators that this rank could still make, up to a limit."""
    made = []
    try:
        while len(made) < limit:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)
