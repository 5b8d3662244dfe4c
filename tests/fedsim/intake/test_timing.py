"""Columns that were recorded later than the study says, in several forms."""

import numpy as np
import pytest

from tests.support.cohorts import SEEDS, serious
from tests.support.registries import STUDY, check, registry

COVARIATES = STUDY["variables"]["covariates"]
INCLUDE = {"landmark": 6, "early_events": "include"}


@pytest.fixture(scope="module", params=SEEDS)
def rows(request):
    return registry(request.param)


def noise(rows, seed=0):
    return np.random.default_rng(seed).random(len(rows))


def with_covariate(rows, values):
    return check(rows.assign(extra=values), variables={"covariates": [*COVARIATES, "extra"]})


@pytest.mark.parametrize("strays", [0, 0.02])
@pytest.mark.parametrize("preset", ["auto", "textbook"])
def test_a_mediator_that_the_earliest_deaths_lack(rows, strays, preset):
    late = rows.assign(sbp=rows.sbp.mask((rows.months < 9) & (noise(rows) >= strays)))
    assert serious(check(late, analysis={"preset": preset}), "'sbp'", "followup.landmark")
    mended = check(late, analysis={"preset": preset}, followup=INCLUDE | {"landmark": 9})
    assert not serious(mended)


@pytest.mark.parametrize("blank", [lambda d: d.months < 12, lambda d: d.died == 1])
def test_a_covariate_that_they_lack(rows, blank):
    found = with_covariate(rows, rows.weight.mask(blank(rows)) + noise(rows))
    assert serious(found, "'extra'", "after the start", "variables.covariates")


@pytest.mark.parametrize(
    "copy",
    [
        lambda d: d.died.map({0: "alive", 1: "dead"}),
        lambda d: d.died ^ (noise(d) < 0.04),
        lambda d: np.where(d.died, np.where(noise(d) < 0.5, "cancer", "heart"), "none"),
        lambda d: np.round(30.4 * d.months),
        lambda d: d.age + d.months / 12,
    ],
    ids=["words", "with errors", "cause of death", "days", "age at the end"],
)
def test_a_copy_of_the_outcome(rows, copy):
    assert serious(with_covariate(rows, copy(rows)), "gives the outcome", "variables.covariates")


def by_then(rows, seed=3):
    """Something that comes about at a steady rate, and has no effect."""
    return np.random.default_rng(seed).exponential(14, len(rows)) < rows.months


def test_a_mediator_whose_name_says_that_it_takes_time_is_named_where_nobody_is_censored_early(
    rows,
):
    whole = rows[(rows.died == 1) | (rows.months > 35)]
    whole = whole.assign(best_response=by_then(whole))
    assert serious(check(whole, variables={"mediators": ["best_response"]}), "immortal time")


def counting_process(rows):
    rng = np.random.default_rng(0)
    cuts = rows.months.map(lambda end: np.unique([0, *np.round(rng.uniform(0, end, 2), 2), end]))
    long = rows.assign(tstart=cuts.map(lambda x: x[:-1]), end=cuts.map(lambda x: x[1:]))
    long = long.explode(["tstart", "end"]).astype({"tstart": float, "end": float})
    return long.assign(died=long.died * (long.end == long.months), months=long.end).drop(
        columns="end"
    )


@pytest.mark.parametrize(
    "hide",
    [
        lambda d: d.drop(columns=["patient", "tstart"]),
        lambda d: d.drop(columns="patient").sample(frac=1, random_state=0),
        lambda d: d.drop(columns="tstart").sort_values("months"),
    ],
    ids=["by their order", "by their starts", "by an identifier"],
)
def test_start_and_stop_rows(rows, hide):
    assert serious(check(hide(counting_process(rows))), "patients seem to repeat", "id =")


@pytest.mark.parametrize(
    "order", [["age", "sex", "arm", "months"], ["arm", "died", "months"], ["months"]]
)
def test_a_sorted_file_in_whole_months_is_not_taken_for_them(rows, order):
    whole = rows.assign(months=np.ceil(rows.months), sbp=rows.sbp.mask(rows.months <= 6))
    variables = {"covariates": ["sex"], "mediators": ["sbp"]}
    assert not serious(
        check(whole.sort_values(order), variables=variables, followup=INCLUDE), "repeat"
    )


@pytest.mark.parametrize(
    ("other", "is_told"), [("Deceased", True), ("DOD", True), ("Lost to follow-up", False)]
)
def test_a_further_value_of_the_event_column(rows, other, is_told):
    status = rows.died.map({0: "Alive", 1: "Dead"}).mask(noise(rows) < 0.1, other)
    found = check(rows.assign(died=status), variables={"event_value": "Dead"})
    assert bool(serious(found, f"'{other}'", f'event_value = ["Dead", "{other}"]')) == is_told


def test_the_patient_flow_counts_who_lacks_each_visit(rows):
    rows = rows.assign(
        sbp=rows.sbp.mask(noise(rows) < 0.1), response=rows.response.mask(noise(rows, 1) < 0.2)
    )
    visits = [{"time": 6, "mediators": ["sbp"]}, {"time": 12, "mediators": ["response"]}]
    flow = check(rows, variables={"mediators": [], "visits": visits}).patients.set_index("Site")
    own = rows[rows.site == "A"]
    assert flow["Lacking the visit at 6"]["A"] == (own.sbp.isna() & (own.months > 6)).sum()
    assert flow["Lacking the visit at 12"]["A"] == (own.response.isna() & (own.months > 12)).sum()
