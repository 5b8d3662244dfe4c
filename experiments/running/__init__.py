"""What every study of replicates shares: its definition, the runner, and the run folder."""
