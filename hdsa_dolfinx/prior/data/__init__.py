"""The high-fidelity runs, as the priors and the calibration take them."""

from hdsa_dolfinx.prior.data.discrepancies import (
    DiscrepancyData,
    noise_of,
    with_members,
)
from hdsa_dolfinx.prior.data.members import NAME_THE_ENSEMBLE

__all__ = ["NAME_THE_ENSEMBLE", "DiscrepancyData", "noise_of", "with_members"]
