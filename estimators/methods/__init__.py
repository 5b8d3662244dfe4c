"""The estimators, one to a file. Each says which models it needs, and what it sums."""
