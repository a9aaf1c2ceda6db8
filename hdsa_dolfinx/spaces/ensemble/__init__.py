"""States with one entry for each member of an ensemble."""
