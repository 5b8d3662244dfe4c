"""The differentially private protocol. `estimators.private` has its statistics."""
