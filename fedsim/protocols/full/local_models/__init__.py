"""Models that each source fits to its own rows."""
