"""Low-fidelity models: what the method asks of one, and ways to supply it."""
