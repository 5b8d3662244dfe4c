"""A result as tables: tidy ones for analysis, and formatted ones for reading."""
