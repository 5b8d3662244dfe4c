"""The study file: its keys, how it is read, and what its presets mean."""
