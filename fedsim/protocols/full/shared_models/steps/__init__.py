"""A site's part in fitting regressions across sites."""
