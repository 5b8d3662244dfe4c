"""A seeded sweep over combinations of options, on one law with a known truth.

`scripts/sweep.py` runs every allowed pair of options, and `test_sweep.py` a slice. A new option
needs its levels in `options.py`, and its settings in `studies.py`.
"""
