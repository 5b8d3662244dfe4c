"""From a study to a finished run: finding its sites, starting them, and conducting its protocol."""
