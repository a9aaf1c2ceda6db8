"""The posterior of the discrepancy, and the optimum that follows from it."""
