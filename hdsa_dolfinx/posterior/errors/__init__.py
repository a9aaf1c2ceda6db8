"""What is uncertain in the corrected model besides δ: one class for each source."""
