import numpy as np
import pytest

from hdsa_dolfinx.linalg.blocks import global_sum
from hdsa_dolfinx.linalg.spectral.variance import TwoLevelVariance


@pytest.mark.rank_independent(but=["0.05-0.0-32-288"])
@pytest.mark.parametrize(
    ("roughness", "known", "most_pairs", "most_samples"),
    [(0.05, 0.0, 32, 288), (0.05, 9.0, 32, 32), (0.3, 0.0, 256, 384), (50.0, 0.0, 256, 256)],
)
def test_the_error_is_that_of_the_samples_asked_for(
    comm, roughness, known, most_pairs, most_samples
):
    rows, generator = 0 if comm.rank == 1 else 4000, np.random.default_rng(comm.rank)
    units = np.where(np.arange(rows) % 2, 1e-9, 1.0)[:, None]
    halves = [slice(0, None, 2), slice(1, None, 2)]
    variance = TwoLevelVariance(comm, known * units[:, 0] ** 2, halves)
    while variance.pairs < 32 or variance.lacks_rough(256):
        exact, noise = units * generator.standard_normal((2, rows, 16))
        paired = variance.pairs < 32 or variance.lacks_exact(256)
        variance.add(3 * (exact + roughness * noise), exact if paired else None)
    errors = variance.estimate / units[:, 0] ** 2 / (1 + known) - 1
    bias, square, count = global_sum(comm, [errors.sum(), errors @ errors, rows])
    assert abs(bias / count) < 0.01 and square / count < 1.07 * 2 / 256
    assert variance.pairs <= most_pairs and variance.count <= most_samples
