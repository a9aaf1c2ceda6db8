"""Pairs of models whose control is a shape."""
