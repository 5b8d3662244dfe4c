"""A protocol of the user's own."""
