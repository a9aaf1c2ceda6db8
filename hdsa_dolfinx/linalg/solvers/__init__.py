"""Linear solvers for many columns at once, and the choice between them."""
