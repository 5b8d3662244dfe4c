"""The round that gives the estimates, and the diagnostics of overlap."""
