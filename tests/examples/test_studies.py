"""Public data sets, each run from its study file, against the crude curves of their arms."""

import pytest

import fedsim

from tests.support.cohorts import ROOT


@pytest.mark.parametrize(
    ("study", "files", "treated", "untreated"),
    [
        ("pbcseq", ["pbcseq.csv"], 0.405, 0.362),
        ("pbcseq", ["pbc.rda"], 0.405, 0.362),
        ("colon", ["colon.csv"], 0.634, 0.526),
        ("cdisc", ["cdisc/adsl.xpt", "cdisc/adqscibc.xpt"], 0.357, 0.686),
    ],
)
def test_the_total_is_near_the_crude_one(trials, study, files, treated, untreated):
    data = {"file": trials / files[0]}
    if files[1:]:
        data["tables"] = {"cibic": {"file": trials / files[1]}}
    path = ROOT / "examples" / "studies" / f"{study}.toml"
    result = fedsim.analyze(path, data=data, federation={"backend": "local"})
    curves = result.curves().query("estimator == 'tmle' and time == time.max()")
    found = curves.set_index("quantity").estimate
    assert [found.a1_m1, found.a0_m0] == pytest.approx([treated, untreated], abs=0.02)
    assert found.total == pytest.approx(treated - untreated, abs=0.015)
