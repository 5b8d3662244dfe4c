"""Region studies."""

import numpy as np
import pytest

import experiments

from tests.support import planted
from tests.support.cohorts import STUDY, analyze, effect

pytestmark = pytest.mark.usefixtures("ray")


@pytest.mark.parametrize("backend", [pytest.param("local", marks=pytest.mark.slow), "ray"])
@pytest.mark.slow
def test_regions_equal_the_separate_analyses(data, tmp_path, backend):
    table = experiments.regions(
        data, study=STUDY, federation={"backend": backend}, out=tmp_path
    ).table
    found = (
        table.query("estimator == 'tmle' and effect == 'nie1'")
        .set_index(["analysis", "site"])
        .estimate
    )
    assert len(found) == 5 and (tmp_path / "regions.png").exists()
    assert found["target", "p"] == pytest.approx(
        effect(analyze(data, data={"target": "p"}))["estimate"]
    )
    assert found["leave_out", "q"] == pytest.approx(
        effect(analyze(data, data={"sources": ["p"]}))["estimate"]
    )


@pytest.mark.slow
def test_a_target_with_covariates_alone_is_left_out_when_it_is_displaced(data):
    tables = {
        site: rows[["age", "stage"]] if site == "t" else rows for site, rows in data.groupby("site")
    }
    table = experiments.regions(tables, study=STUDY).table
    assert table.error.isna().all() and table.query("analysis == 'target'").sources.eq(1).all()


@pytest.mark.slow
@pytest.mark.parametrize("rare", ["A", "T"])
def test_no_analysis_differs_from_another_by_a_site_with_one_death(rare):
    frames = planted.federation(0) | {"D": planted.site(np.random.default_rng(1), 300)}
    frames[rare] = planted.planted(frames[rare], planted.Plant("event", 1, 1))
    table = experiments.regions(frames, study=planted.study()).table
    assert table.error.isna().all()
    warnings = table.groupby(["analysis", "site"]).warnings.first()
    for analysis in ("target", "leave_out"):
        said = warnings[analysis].str.findall(r"Site (\w): no outcomes are used").to_dict()
        partners = {"A": ["B"], "B": ["A"]} if rare == "A" else {}
        assert said == {site: partners.get(site, []) for site in "ABCD"}
    is_kept_out = warnings["target"].str.contains("sums with and without it")
    assert is_kept_out.eq(rare == "T").all()
