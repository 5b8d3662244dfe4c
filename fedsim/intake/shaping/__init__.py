"""From tables as they are kept to one row a patient: filters, joins and derived columns."""
