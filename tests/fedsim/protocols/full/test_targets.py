"""Whom the answer is for: one cohort, all sites, or some; and centres that are merged."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import fedsim
from fedsim.study.loading import merge

from tests.support.cohorts import STUDY, cohort, effect, numbers
from tests.support.private import analyze_seeded

TEXTBOOK = {"preset": "textbook", "effects": ["nie1"], "curves": False}


def analyze(rows, data, **sections):
    return fedsim.analyze(rows, study=merge(STUDY, sections) | {"data": data})


def test_one_cohort_says_nothing_of_sources_or_heterogeneity(tmp_path):
    result = analyze(cohort(900).drop(columns="site"), {}, analysis={"subgroups": ["stage"]})
    result.save(tmp_path)
    for text in (result.summary(), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert not re.search("(?i)source|heterogen", text)
    assert fedsim.Result.load(tmp_path).summary() == result.summary()
    assert not fedsim.audit(tmp_path).problems


@pytest.mark.parametrize("federation", [{}, {"protocol": "oneshot"}])
def test_all_sites_give_the_estimate_for_a_copy_of_their_rows(federation):
    rows = cohort(6000, ("p", "q"))
    sections = {"analysis": TEXTBOOK | {"weights": "size"}, "federation": federation}
    rows = rows.assign(age=1 * (rows.age > 60))
    sections["variables"] = {"covariates": ["age"]}
    estimator = federation.get("protocol", "onestep")
    together = effect(analyze(rows, {"site": "site"}, **sections), estimator)
    copied = pd.concat([rows, rows.assign(site="t")])
    apart = effect(analyze(copied, STUDY["data"], **sections), estimator)
    assert together["estimate"] == pytest.approx(apart["estimate"], abs=0.01 * apart["se"])
    assert together["se"] == pytest.approx(apart["se"], rel=0.02)


def test_sources_count_by_size_unless_the_study_names_a_target_or_weights():
    rows = cohort(2400, ("t", "p", "q", "q"))

    def weights(data, **analysis):
        result = analyze(rows, {"site": "site"} | data, analysis=TEXTBOOK | analysis)
        return result.document["source_weights"]["outcome"]

    assert sorted(weights({})) == pytest.approx(sorted(rows.site.value_counts(normalize=True)))
    assert weights({}, weights="uniform") == pytest.approx([1 / 3] * 3)
    assert weights({"target": "t"}) == [0.5, 0.5]


def test_merged_centres_are_one_site():
    rows = cohort(1800, ("t", "p", "x", "y"))
    merged = analyze(rows, STUDY["data"] | {"merge": {"q": ["x", "Y"]}}, analysis=TEXTBOOK)
    renamed = analyze(
        rows.replace({"site": {"x": "q", "y": "q"}}), STUDY["data"], analysis=TEXTBOOK
    )
    np.testing.assert_allclose(numbers(merged), numbers(renamed), rtol=0, atol=1e-12)


def test_the_line_that_is_offered_for_small_centres_makes_them_serve():
    rows = cohort(400, [f"c{number}" for number in range(40)])
    with pytest.raises(fedsim.InputError, match="as one cohort") as refusal:
        analyze(rows, {"site": "site"}, analysis=TEXTBOOK)
    line = re.search(r"`(merge[ .][^`]*)`", str(refusal.value))[1]
    result = analyze(rows, {"site": "site"} | tomllib.loads(line), analysis=TEXTBOOK)
    whole = analyze(rows.drop(columns="site"), {}, analysis=TEXTBOOK)
    assert effect(result)["estimate"] == pytest.approx(effect(whole)["estimate"], abs=1e-9)


@pytest.mark.parametrize("data", [{"target": ["t", "p"], "sources": ["p", "q"]}, {}])
def test_a_private_run_takes_wider_targets_and_a_row_filter(data):
    rows = cohort(12_000).assign(kind="kept")
    others = rows.assign(kind="other", m=1 - rows.m)
    data = data | {"site": "site", "where": {"kind": "kept"}}
    private = analyze_seeded(pd.concat([rows, others]), 50, study=STUDY | {"data": data})
    plain = effect(analyze(rows, data))
    found = effect(private, "onestep")
    assert found["estimate"] == pytest.approx(plain["estimate"], abs=0.5 * plain["se"])
    assert found["se"] == pytest.approx(plain["se"], rel=0.25)


@pytest.mark.slow
def test_the_covariance_in_blocks_allows_for_a_target_that_is_every_source():
    rows = cohort(5600, [f"s{number}" for number in range(14)])
    blocks, dense = (
        analyze(rows, {"site": "site"}, analysis={"effects": effects, "curves": False})
        for effects in (["nie1", "nie0"], ["nie1"])
    )
    np.testing.assert_allclose(
        blocks.covariance(), dense.covariance(), atol=1e-3 * dense.covariance().max()
    )
    assert effect(blocks)["se"] == pytest.approx(effect(dense)["se"], rel=1e-9)
