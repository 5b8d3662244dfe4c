"""Measuring what leaks: readers of a run's messages, scored against the simulated rows."""
