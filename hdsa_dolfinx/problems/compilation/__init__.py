"""From a UFL form to kernels that integrate what it says."""
