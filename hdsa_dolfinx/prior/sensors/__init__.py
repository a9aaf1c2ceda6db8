"""Sensors: what they read of a state, and runs that consist of their readings."""
