"""What every layer needs and none owns: errors, checks, events and safe writing."""
