"""Gaussian noise that is a pure function of where and when it is needed.

Each row has a 64-bit *key* that does not depend on the partition, and each column a 64-bit
*stream id* made from the seed, the purpose and the sample's index. An entry is a hash of the two,
so it is the same on any number of ranks, and whatever else is drawn.
"""

import functools
import hashlib

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from numpy.polynomial.chebyshev import chebpts1
from scipy.special import ndtri

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.memory import require_memory
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.native.kernels import Kernels
from hdsa_dolfinx.linalg.panels import WIDTHS, new_panel

type Keys = npt.NDArray[np.uint64]

_ENTRIES_IN_CACHE = 2**15


def scramble(values: npt.ArrayLike) -> Keys:
    """Hash integers one to one, with the output function of SplitMix64."""
    bits = np.array(values, ndmin=1).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    return bits ^ (bits >> np.uint64(31))


def derive(keys: Keys, label: object) -> Keys:
    """Return keys or stream ids that are independent of ``keys``, and differ for each label."""
    digest = hashlib.blake2b(str(label).encode(), digest_size=8).digest()
    return scramble(keys ^ np.uint64(int.from_bytes(digest, "little")))


def make_stream_ids(seed: int, purpose: str, count: int, start: int = 0) -> Keys:
    """Return the stream ids of samples ``start`` to ``start + count - 1``."""
    seed = whole_number("seed", seed)
    count, start = whole_number("count", count), whole_number("start", start)
    # Hashing holds four arrays of this length at once.
    require_memory(MPI.COMM_SELF, 32 * count, f"Numbering {count:,} samples", "Ask for fewer.")
    return derive(scramble(np.arange(start, start + count)), f"{purpose}/{seed}")


def standard_normal(
    keys: Keys, stream_ids: Keys, kernels: dict[int, Kernels] | None = None
) -> Array:
    """Return independent N(0, 1) values, with a row per key and a column per stream id.

    The kernels give the same values to rounding, several times faster.
    """
    noise = new_panel(len(keys), len(stream_ids))
    if kernels is not None:
        keys, stream_ids = np.ascontiguousarray(keys), np.ascontiguousarray(stream_ids)
        widest = kernels[WIDTHS[0]]
        widest.standard_normal(*noise.shape, keys, stream_ids, _quantile_table(), noise)
        return noise
    step = max(_ENTRIES_IN_CACHE // max(len(stream_ids), 1), 1)
    for start in range(0, len(keys), step):
        bits = scramble(keys[start : start + step, None] + stream_ids)
        ndtri(((bits >> np.uint64(12)) + 0.5) * 2.0**-52, out=noise[start : start + step])
    return noise


@functools.cache
def _quantile_table() -> Array:
    """Return the normal quantile of the lower half as polynomials of degree 7 on [-1, 1].

    There are 16 pieces for each power of two of the probability, from 2⁻⁵³. So the leading bits of
    a float name its piece, and the other bits its position there.
    """
    nodes = chebpts1(8)
    fractions = 1 + (np.arange(16)[:, None] + (nodes + 1) / 2) / 16
    values = ndtri(np.multiply.outer(2.0 ** np.arange(-53, -1), fractions)).reshape(-1, 8)
    return np.ascontiguousarray(np.linalg.solve(np.vander(nodes, increasing=True), values.T).T)
