"""What a result holds, how that is built, and how it is stored as `result.json`."""
