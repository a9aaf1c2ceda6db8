"""The data, the hyper-parameters and the prior on the discrepancy."""
