"""Write any number of samples, one batch at a time."""

import os
from pathlib import Path

from hdsa_dolfinx._core.collective import collective_errors, on_root
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.groups import RankGroups
from hdsa_dolfinx.spaces.distribution import Distribution


@event("Write")
def write_samples(
    folder: str | os.PathLike[str],
    distribution: Distribution,
    count: int,
    seed: int = 0,
    *,
    start: int = 0,
    groups: RankGroups | None = None,
) -> None:
    """Write samples for ParaView, with the memory of one batch. Collective.

    Each batch is a file such as ``samples_000016-000031.pvd``, with the arrays ``sample 16`` to
    ``sample 31``, and each rank writes its own cells. A finite vector gives ``.csv`` files.

    Args:
        folder: A new or empty folder.
        distribution: A covariance, a prior, a posterior or an update.
        count: The number of samples.
        seed: The seed.
        start: The index of the first sample.
        groups: Groups of ranks that share out the samples. They all write to the one folder.
    """
    # VTK is slow to import.
    from hdsa_dolfinx.io.formats.paraview import write_fields

    if not isinstance(distribution, Distribution):
        raise TypeError(f"Expected something to sample, not {type(distribution).__name__}")
    space, path = distribution.space, Path(folder)
    everyone = groups.everyone if isinstance(groups, RankGroups) else space.comm
    with collective_errors(everyone):
        batches = distribution.stream(count, seed, start=start, groups=groups)
    on_root(everyone, lambda: _make_empty(path))
    names = [f"component {index}" for index in range(len(space.components))]
    with collective_errors(everyone):
        for batch in batches:
            stem = path / f"samples_{batch.indices[0]:06d}-{batch.indices[-1]:06d}"
            labels = (f"sample {index}" for index in batch.indices)
            write_fields(stem, space, names, dict(zip(labels, batch.array.T, strict=True)))


def _make_empty(path: Path) -> None:
    path.mkdir(parents=True, exist_ok=True)
    if any(path.iterdir()):
        raise FileExistsError(f"{path} is not empty: give a new folder for the samples")
