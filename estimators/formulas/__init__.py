"""Survival, regressions, residuals and TMLE's fluctuations, evaluated with fitted models."""
