"""Eigenpairs and traces of self-adjoint operators."""
