"""A benchmark on pairs whose expensive model has its own mesh or code. It runs on one rank."""
