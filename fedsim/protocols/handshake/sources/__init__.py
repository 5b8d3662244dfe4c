"""Which sites serve, in which units and subgroups, and whether they are enough."""
