"""An update without its problem: what can be kept of it in a file."""

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.shown import ShownUpdate
from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.io.archive.readings import read_sensor_fit, write_sensor_fit
from hdsa_dolfinx.posterior.terms.report import as_plain, from_plain
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.samples import Samples


class SavedUpdate(ShownUpdate):
    """A corrected optimum as ``load_study`` returns it.

    A file cannot hold the user's model, so there are only as many samples as were saved. For more,
    correct the optimum again.

    Attributes:
        mean: The corrected control.
        samples: The saved samples, of seed 0.
        expected_gap: As in ``OptimumUpdate``.
        terms: Likewise, without their forms and fields.
        noise: Likewise.
        readings: Likewise.
        data: The runs.
        hyperparameters: Those of the study.
        posterior: That of the study, or its prior.
        method: ``"linear"`` or ``"continuation"``.
        rank: The rank of the projected Hessian, or ``None`` for the full one.
        hessian_eigenvalues: The projection's eigenvalues, descending, or ``None``.
    """

    def __init__(
        self,
        reader: ArchiveReader,
        posterior: DiscrepancyProcess | None,
        data: DiscrepancyData,
        hyperparameters: Hyperparameters | None,
    ) -> None:
        self.posterior, self.data, self.hyperparameters = posterior, data, hyperparameters
        self.space = data.control_space
        moments, bounds, samples = (
            reader.block(f"update/{name}", self.space) for name in ("moments", "bounds", "samples")
        )
        self.center, self._std = moments[:, :1], np.abs(moments[:, 1])
        self.mean = self.space.unpack(moments[:, 0])
        self.bounds = Bounds(bounds[:, :1], bounds[:, 1:])
        self.samples = Samples(self.space, samples)
        saved = reader.values["update"]
        self._own_covariances: list[str] = reader.values.get("own_covariances", [])
        self.method, self.steps, self.rank = saved["method"], tuple(saved["steps"]), saved["rank"]
        self.expected_gap: float | None = saved.get("expected_gap")
        self.terms = from_plain(saved["terms"]) if saved.get("terms") else None
        self.noise = reader.array("update/noise") if "update/noise" in reader else None
        self.readings = read_sensor_fit(reader, data.comm)
        projected = "update/eigenvalues" in reader
        self.hessian_eigenvalues = reader.array("update/eigenvalues") if projected else None

    def std(self) -> Value:
        """Return the pointwise standard deviation, as a control. Collective."""
        return self.space.unpack(self._std)

    def sample(self, count: int, seed: int = 0, *, start: int = 0) -> Samples:
        """Return some of the saved samples."""
        stop = whole_number("start", start) + whole_number("count", count)
        if seed != 0 or stop > len(self.samples):
            raise ValueError(
                f"Only {len(self.samples)} samples of seed 0 were saved. For others, call "
                "correct_optimum(problem, study.data) or update_optimum(problem, study.posterior)."
            )
        return Samples(self.space, self.samples.array[:, start:stop].copy())


def write_update(writer: ArchiveWriter, update: OptimumUpdate | SavedUpdate, samples: int) -> None:
    """Add the mean, the standard deviation, the first samples and the spectrum. Collective."""
    space = update.space
    moments = np.hstack([update.center, space.pack([update.std()], "The standard deviation")])
    writer.add_block("update/moments", space, moments)
    writer.add_block("update/bounds", space, np.hstack([update.bounds.lower, update.bounds.upper]))
    writer.values["update"] = {
        **{name: getattr(update, name) for name in ("method", "steps", "rank", "expected_gap")},
        "terms": None if update.terms is None else as_plain(update.terms),
    }
    write_sensor_fit(writer, update.readings)
    if update.noise is not None:
        writer.add_array("update/noise", update.noise)
    kept = update.samples if isinstance(update, SavedUpdate) else update.sample(samples)
    writer.add_block("update/samples", space, kept.array)
    if update.hessian_eigenvalues is not None:
        writer.add_array("update/eigenvalues", update.hessian_eigenvalues)
