"""Each row's part in the covariance, and its assembly from the sites' sums."""
