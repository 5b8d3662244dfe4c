"""Ways to reach the sites: in this process, or as Ray actors."""
