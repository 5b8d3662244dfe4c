"""The coordinator's end of the kernel: rounds, their budget, the network and checkpoints."""
