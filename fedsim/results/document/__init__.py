"""Building a result from what a run found, and storing it as `result.json`."""
