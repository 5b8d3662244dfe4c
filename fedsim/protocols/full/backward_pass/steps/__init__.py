"""A site's part of the backward pass."""
