"""The coordinator side, one phase to a file. It sees summaries alone."""
