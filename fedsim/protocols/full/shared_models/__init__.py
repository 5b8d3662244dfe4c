"""Models that are fitted across sites, by an optimiser."""
