"""The regressions and TMLE's fluctuations, from the end of the chain to its start."""
