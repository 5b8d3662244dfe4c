"""The paper's protocol, written on the kernel. Start at `protocols`."""
