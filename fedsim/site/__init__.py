"""The site side: the only code that sees rows."""
