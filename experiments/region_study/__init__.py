"""Region studies. A folder called `regions` would hide the function `experiments.regions`."""
