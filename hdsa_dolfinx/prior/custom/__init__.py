"""Covariances that the user supplies."""
