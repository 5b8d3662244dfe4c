"""Results, and their tables, plots and report."""
