"""Region studies."""

import pytest

import experiments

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
