"""A site's sums towards the covariance."""
