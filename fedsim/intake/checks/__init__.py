"""Tests that a site runs on its own rows. Only what they found leaves it."""
