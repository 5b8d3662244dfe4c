"""The joint test of the two paths, and the mediators' spread in each arm."""
