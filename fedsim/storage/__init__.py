"""Files and folders that survive a crash, and that two runs cannot share."""
