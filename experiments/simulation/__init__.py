"""Simulation studies: bias and coverage against a known truth."""
