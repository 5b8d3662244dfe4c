"""Ways to fit one model across sites, one to a file, behind the interface in `base`."""
