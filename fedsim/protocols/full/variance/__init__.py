"""The round that gives the joint covariance."""
