"""Input that must be refused, and `check`."""

import numpy as np
import pytest

import fedsim
from fedsim import InputError

from tests.support.cohorts import STUDY, analyze, command_in_process, write_study


def changed(column, value, rows=1):
    def change(data):
        data = data.astype({column: object})
        data.loc[data[data.site == "p"].index[:rows], column] = value
        return data

    return change


def same(data):
    return data


BAD = {
    "event 1/2": (
        lambda d: d.assign(event=d.event + 1),
        {},
        "Sites p, q: column 'event'.*event_value",
    ),
    "treatment 1/2": (lambda d: d.assign(a=d.a + 1), {}, "Sites p, q: column 'a'.*treated"),
    "a third level": (changed("a", 8675), {}, "Site p: column 'a'.*more than two"),
    "a third level between sites": (
        lambda d: d.assign(a=d.a.where((d.a == 1) | (d.site == "q"), 2)),
        {"variables": {"treated": 1}},
        "Site p: column 'a'.*site q.*codes differ",
    ),
    "a wrong treated level": (same, {"variables": {"treated": "drug"}}, "'a'.*neither is 'drug'"),
    "a wrong event value": (same, {"variables": {"event_value": "dead"}}, "no events in 'event'"),
    "a stray word": (changed("age", "8675?"), {}, "Site p: column 'age' mixes"),
    "a stray no": (changed("age", "no"), {}, "Site p: column 'age' mixes"),
    "infinity": (changed("age", np.inf), {}, "Site p: column 'age' mixes"),
    "words at one site": (changed("age", "old", 9999), {}, "'age' holds words at site p"),
    "two roles": (same, {"variables": {"covariates": ["M"]}}, "two roles"),
    "negative times": (changed("time", -8675), {}, "Site p: column 'time' has negative"),
    "a far horizon": (
        same,
        {"followup": {"grid": [1, 2, 50, 60]}},
        "p, q: the horizon 60 is beyond.*'time'",
    ),
    "a far horizon for a pool": (
        same,
        {"followup": {"grid": [1, 50, 60]}, "analysis": {"pooling": "both"}},
        "beyond",
    ),
    "a horizon off the grid": (same, {"followup": {"horizon": 1.5}}, "not a point"),
    "an unknown target": (
        same,
        {"data": {"target": "nowhere"}},
        "'nowhere'.*The sites are: p, q, t",
    ),
    "an empty site": (same, {"data": {"sources": ["p", "z"]}}, "'z', which has no rows"),
    "an empty table": (lambda d: {"t": d, "p": d.head(0)}, {}, "Site p: it has no rows"),
    "a missing column": (lambda d: d.drop(columns="stage"), {}, "column 'stage' is missing"),
    "a missing file": (
        lambda d: None,
        {"data": {"files": {"t": "no.csv", "p": "no.csv"}}},
        "Sites p, t: file no.csv",
    ),
    "an unknown key": (same, {"analysis": {"estimator": ["tmle"]}}, "Did you mean 'estimators'"),
    "a missing weight": (same, {"analysis": {"weights": {"p": 1}}}, "no weight for site q"),
    "too many intervals": (same, {"followup": {"grid": list(range(1, 200))}}, "at most 120"),
    "too many sites": (
        lambda d: d.assign(site=d.site.where(d.site == "t", d.index % 300)),
        {},
        "over 200 sites",
    ),
    "too many categories": (
        lambda d: d.assign(stage=[f"c{i % 60}" for i in d.index]),
        {},
        "50 categories",
    ),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_is_explained_without_patients_values(data, case):
    change, sections, message = BAD[case]
    with pytest.raises(InputError, match=message) as refusal:
        analyze(change(data), **sections)
    assert "8675" not in str(refusal.value)


def test_check_lists_every_problem_and_the_counts_of_sound_sites(data, tmp_path):
    bad = changed("time", -1)(changed("age", "?")(data))
    shown = command_in_process("check", write_study(tmp_path, bad))
    assert shown.returncode == 2 and "Traceback" not in shown.stderr
    assert "'age' mixes" in shown.stdout and "negative times" in shown.stdout
    found = fedsim.check(data, study=STUDY, followup={"landmark": 1, "grid": [2]})
    expected = data.groupby("site").time.agg(
        ["size", lambda time: (time == 1).sum(), lambda time: (time > 1).sum()]
    )
    expected["lacking"] = (
        (data.m.isna() & (data.time > 1) & (data.site != "t")).groupby(data.site).sum()
    )
    assert (
        not found.problems
        and found.patients.iloc[:, 1:].to_numpy().tolist() == expected.to_numpy().tolist()
    )


def test_a_target_patient_with_only_blank_covariates_is_kept(data):
    data.loc[data[data.site == "t"].index[:8], ["age", "stage"]] = np.nan
    flow = fedsim.check(data, study=STUDY).patients.set_index("Site")
    assert flow.Analysed["t"] == (data.site == "t").sum()
