"""The unadjusted risks, and the check of an analysis against them."""
