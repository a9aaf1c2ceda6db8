"""Hyper-differential sensitivity analysis with respect to model discrepancy, on FEniCSx."""

from hdsa_dolfinx._stack import require_real_dolfinx

require_real_dolfinx()
