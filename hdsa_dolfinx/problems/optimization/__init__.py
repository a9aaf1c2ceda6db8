"""Trust-region minimisation with TAO, then Newton refinement, within bounds and constraints."""
