from mpi4py import MPI

import numpy as np
import pytest
from scipy.special import ndtri

from hdsa_dolfinx.linalg.native.kernels import load_kernels
from hdsa_dolfinx.linalg.noise import make_stream_ids, scramble, standard_normal

pytestmark = pytest.mark.serial


def unscramble(bits):
    """Invert SplitMix64's output function."""
    for shift, multiplier in ((31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 1)):
        bits ^= (bits >> shift) ^ (bits >> 2 * shift)
        bits = bits * pow(multiplier, -1, 2**64) % 2**64
    return (bits - 0x9E3779B97F4A7C15) % 2**64


@pytest.mark.parametrize(("rows", "columns"), [(20_000, 5), (0, 3), (3, 0)])
def test_compiled_noise_matches_numpy(rows, columns):
    keys, stream_ids = scramble(np.arange(2 * rows))[::2], make_stream_ids(3, "test", columns)
    compiled = standard_normal(keys, stream_ids, load_kernels(MPI.COMM_SELF))
    np.testing.assert_allclose(compiled, standard_normal(keys, stream_ids), rtol=0, atol=1e-14)


def test_compiled_noise_is_exact_to_the_ends_of_both_tails():
    lower = sorted({2**power * k // 37 for power in range(52) for k in range(37)} | {2**51 - 1})
    hashes = [k << 12 for k in lower] + [(2**52 - 1 - k) << 12 for k in lower]
    keys = np.array([unscramble(bits) for bits in hashes], dtype=np.uint64)
    noise = standard_normal(keys, np.zeros(1, np.uint64), load_kernels(MPI.COMM_SELF))[:, 0]
    quantiles = ndtri((np.array(lower) + 0.5) / 2**52)
    np.testing.assert_allclose(noise, [*quantiles, *-quantiles], rtol=0, atol=2e-14)
