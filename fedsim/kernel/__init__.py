"""A federation that knows nothing of what it computes: steps, rounds, the gate and the ledger.

Start at `steps`, which says how a step is declared, and `federation`, which runs one.
"""
