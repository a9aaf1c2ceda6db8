"""Equations and costs given as UFL forms, with their derivatives as operators on blocks."""
