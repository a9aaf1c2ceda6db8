"""Every pair of models. Importing a file registers its pairs."""

import held_out_pairs  # noqa: F401
import held_out_processes  # noqa: F401
import held_out_scalars  # noqa: F401
import held_out_systems  # noqa: F401
import scalar_pairs  # noqa: F401
import system_pairs  # noqa: F401
from pair import PAIRS

__all__ = ["PAIRS"]
