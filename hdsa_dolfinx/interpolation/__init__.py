"""Move fields from one mesh to another."""
