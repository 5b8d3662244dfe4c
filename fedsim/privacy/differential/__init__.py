"""Differential privacy: a second gate, which clips, adds noise and keeps to a budget."""
