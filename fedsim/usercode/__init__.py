"""Importing a user's own code, and sending it to other processes."""
