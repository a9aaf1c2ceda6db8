"""Gaussian covariances on every kind of space, behind one interface."""
