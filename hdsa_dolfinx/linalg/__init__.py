"""Distributed linear algebra on blocks of vectors. Knows nothing of HDSA."""
