"""The examples of Hart et al. (2025): diffusion models that leave out advection."""

from hdsa_dolfinx.examples.example import Example
from hdsa_dolfinx.examples.steady import steady_1d, steady_2d
from hdsa_dolfinx.examples.transient import transient_1d

__all__ = ["Example", "steady_1d", "steady_2d", "transient_1d"]
