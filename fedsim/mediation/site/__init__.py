"""What a site holds and works out: with `steps`, the only code that sees rows."""
