"""Where to go, and where to run next: one class for each rule."""
