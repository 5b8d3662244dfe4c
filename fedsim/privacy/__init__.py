"""`privacy.secure`: masked sums and sealed relays, as a layer around the kernel's exchange."""
