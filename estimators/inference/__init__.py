"""Algebra on estimates and their joint covariance."""
