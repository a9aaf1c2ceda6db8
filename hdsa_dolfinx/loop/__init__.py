"""The loop of high-fidelity runs and updates, and the folder that lets it resume."""
