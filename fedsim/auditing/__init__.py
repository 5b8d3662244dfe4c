"""Reading a ledger: what left each site, who could read it, and what it cost."""
