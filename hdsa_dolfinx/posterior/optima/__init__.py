"""Samples of the optimum without linearising."""
