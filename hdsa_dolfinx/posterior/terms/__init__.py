"""Terms that the low-fidelity PDE lacks, learnt from the high-fidelity runs."""
