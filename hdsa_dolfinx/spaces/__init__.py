"""States and controls as distributed arrays, with their mass and stiffness matrices."""
