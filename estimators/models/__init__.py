"""Fitted models as plain data that predicts with NumPy alone."""
