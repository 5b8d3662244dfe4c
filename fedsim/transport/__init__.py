"""Carrying messages: transports, the simulated network, retries and the ledger."""
