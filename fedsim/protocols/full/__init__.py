"""The full protocol, which is Algorithm 3 of the paper, with a folder for each phase."""
