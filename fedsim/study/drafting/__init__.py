"""Drafting a study file from a table. It copies column names and common labels only."""
