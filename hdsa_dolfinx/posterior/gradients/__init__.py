"""What an adjoint of the high-fidelity model adds to the runs."""
