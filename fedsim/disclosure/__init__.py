"""The rules of statistical disclosure control, which a site's gate applies."""
