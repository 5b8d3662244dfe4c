"""A site's sums towards the estimates."""
