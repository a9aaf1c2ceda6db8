"""What a run shows of its state: one class for each kind of data."""
