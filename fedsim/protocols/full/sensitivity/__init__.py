"""The bound on unmeasured confounding. Its sums travel in the variance round."""
