"""Correlation lengths of fields, measured on a lattice of voxels."""
