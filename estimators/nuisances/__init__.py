"""The models that an estimand calls for: their strata, weights and predictions."""
