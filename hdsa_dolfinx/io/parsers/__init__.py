"""Mesh files of other programs as plain arrays.

These modules run in a process of their own (see ``process``), so none of them may import MPI.
"""
