"""The program that a hospital runs: its folder, its approvals, and its answers."""
