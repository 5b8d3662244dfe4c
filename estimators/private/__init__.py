"""The one-step estimator from noisy sums. docs/differential-privacy.md has the plan.

Sites evaluate a `Sample` of their patients. The coordinator has no rows, so it makes a synthetic
one from what has been released, and takes its Hessians and its clipping bounds from that.
"""
