"""Pairs that were written after the design of ``correct_optimum`` was fixed."""
