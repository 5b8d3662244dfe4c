"""The coordinator side: it sees summaries alone."""
