"""The federated bootstrap."""

import pandas as pd
import pytest

from fedsim import InputError

from tests.support.cohorts import analyze, cohort, effect, warned


def test_too_few_bootstrap_draws_are_refused(data):
    with pytest.raises(InputError, match="at least 500"):
        analyze(data, analysis={"bootstrap": 200, "level": 0.99})


@pytest.mark.parametrize("pooling", ["none", "both"])
def test_bootstrap_draws_that_a_thin_site_cannot_give_are_handled(pooling):
    data = cohort(1500, missing=0)
    size = 6 if pooling == "both" else 7
    thin = (
        cohort(600, ["r"], 1, missing=0)
        .groupby(["a"] if pooling == "both" else ["a", "m"])
        .head(size)
    )
    analysis = {"pooling": pooling, "bootstrap": 60, "level": 0.5, "estimators": ["gformula"]}
    result = analyze(pd.concat([data, thin]), variables={"covariates": []}, analysis=analysis)
    draws = effect(result, "gformula")["bootstrap"]["draws"]
    assert draws == 60 if pooling == "both" else warned(result, f"{60 - draws} of 60", "Site r")
