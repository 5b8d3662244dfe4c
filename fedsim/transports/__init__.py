"""Ways to carry bytes between the coordinator and the sites: one process, or Ray."""
