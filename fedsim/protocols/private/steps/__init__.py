"""A site's part of a private run."""
