"""The survey: prior samples along the modes of the control, for the explorer."""
