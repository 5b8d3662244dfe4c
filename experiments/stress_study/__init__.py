"""Stress studies. A folder called `stress` would hide the function `experiments.stress`."""
