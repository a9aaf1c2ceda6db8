"""Another program as the high-fidelity model: its inputs, its jobs and its results."""
