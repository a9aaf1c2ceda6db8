"""Boundary and initial values that follow from the control."""
