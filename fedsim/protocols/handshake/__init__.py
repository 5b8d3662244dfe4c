"""The first two rounds: describe the data, agree on their coding, and give out roles."""
