"""The one-shot protocol, in which each source answers once."""
