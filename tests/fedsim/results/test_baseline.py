"""The table by site and arm, against the pooled rows."""

import numpy as np
import pandas as pd
import pytest

import fedsim

from tests.support.registries import analyze, check, registry

LANDMARK = {"landmark": 3}


def test_it_agrees_with_the_rows_in_the_check_the_result_and_the_report(tmp_path):
    rows = registry(1).query("months != 3")
    rows = rows.assign(sbp=rows.sbp.mask(rows.index % 7 == 0))
    result = analyze(rows, out=tmp_path, followup=LANDMARK)
    pd.testing.assert_frame_equal(result.baseline(), check(rows, followup=LANDMARK).baseline)
    pd.testing.assert_frame_equal(result.baseline(), fedsim.Result.load(tmp_path).baseline())
    assert "At risk at 18" in (tmp_path / "report.html").read_text()

    def agrees(shown, count):
        if isinstance(shown, int):
            return shown == count
        return count < 5 if shown == "<5" else abs(int(shown[1:]) - count) <= 2

    sources = [entry for entry in result.document["baseline"] if entry["site"] != "T"]
    assert len(sources) == 2 * (rows.site.nunique() - 1)
    for entry in sources:
        everyone = rows[(rows.site == entry["site"]) & (rows.arm == (entry["arm"] == "treated"))]
        own, columns = everyone[everyone.months > 3], entry["columns"]
        assert (entry["patients"], entry["events"]) == (len(own), own.died.sum())
        assert entry["censored"] == (own.died == 0).sum()
        assert agrees(entry["events_before_landmark"], everyone.died.sum() - own.died.sum())
        at_risk = [(own.months >= time).sum() for time in (6, 12, 18, 24)]
        assert all(map(agrees, entry["at_risk"], at_risk))
        assert columns["sex"]["levels"] == own.sex.value_counts().to_dict()
        assert columns["sbp"]["blank"] == own.sbp.isna().sum()
        for name in ("sbp", "age"):
            shown = columns[name]["mean"], columns[name]["sd"]
            step = own[name].std() * 5 / own[name].count()
            assert shown == pytest.approx((own[name].mean(), own[name].std(ddof=0)), abs=1.3 * step)


@pytest.mark.parametrize("few", [1, 4])
def test_no_subtraction_finds_a_few_patients(few):
    rows = registry(0)
    treated = rows[(rows.site == "A") & (rows.arm == 1)].index
    rows.loc[treated, "sex"] = np.where(np.arange(len(treated)) < few, "F", "M")
    table = check(rows).baseline["A"]
    assert table.loc["sex: F", "treated"] == "<5"
    others = [*table.loc["sex: M"], table.loc["sex: F", "untreated"]]
    assert all(cell.startswith("~") and int(cell[1:].split()[0]) % 5 == 0 for cell in others)
