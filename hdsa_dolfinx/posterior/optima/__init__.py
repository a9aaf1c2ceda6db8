"""Other optima of the corrected model: of each sample, and from one run with an adjoint."""
