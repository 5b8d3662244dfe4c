"""Ways to generate a federation whose truth is known."""
