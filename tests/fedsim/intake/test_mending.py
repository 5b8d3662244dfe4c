"""Mending the sites' data in the study file alone."""

import numpy as np
import pandas as pd
import pytest
import tomli_w

import fedsim
from fedsim import InputError
from fedsim.intake.instructions import Mending
from fedsim.intake.mending import mend
from fedsim.intake.records import Remarks
from fedsim.tables.table import Table

from tests.support.cohorts import SEEDS, numbers
from tests.support.markers import find_markers
from tests.support.registries import STUDY, analyze, registry

SITES = """
[data]
target = "T"
files = { T = "T.csv", A = "A.csv", B = "B.parquet" }

[data.sites.A]
columns = { months = "Tage", died = "Status", patient = "Nr", weight = "Gewicht" }
recode.died = { 1 = 0, 2 = 1 }
recode.sex = { w = "F", m = "M" }
multiply.months = 0.0328542
decimal = ","

[data.sites.B]
recode.arm = { placebo = 0, active = 1 }
recode.response = { 1 = 0, 0 = 1 }
multiply = { weight = 0.453592, age = 0.0833333 }

[variables]
id = "patient"
missing = { sbp = [999, -1] }
"""


@pytest.mark.parametrize("preset", ["auto", "textbook"])
@pytest.mark.parametrize("seed", SEEDS)
def test_sites_that_differ_in_names_codes_and_units_give_the_clean_numbers(tmp_path, seed, preset):
    rows = registry(seed).query("site in ['T', 'A', 'B']")
    rows = rows.assign(sbp=rows.sbp.mask(rows.index % 11 == 0))
    t, a, b = (rows[rows.site == site].drop(columns="site") for site in "TAB")
    t.to_csv(tmp_path / "T.csv", index=False)
    a.assign(
        months=a.months * 30.4375,
        died=a.died + 1,
        sex=a.sex.map({"F": "w", "M": "m"}),
        sbp=a.sbp.fillna(999),
    ).rename(
        columns={"months": "Tage", "died": "Status", "patient": "Nr", "weight": "Gewicht"}
    ).to_csv(tmp_path / "A.csv", index=False, sep=";", decimal=",")
    b.assign(
        arm=b.arm.map({0: "placebo", 1: "active"}),
        response=1 - b.response,
        weight=b.weight / 0.45359237,
        age=b.age * 12,
        sbp=b.sbp.fillna(-1),
    ).to_parquet(tmp_path / "B.parquet")
    rest = tomli_w.dumps(STUDY["variables"])
    rest += tomli_w.dumps({key: STUDY[key] for key in ("followup", "federation")})
    (tmp_path / "study.toml").write_text(SITES + rest)
    settings = {"analysis": {"preset": preset}, "privacy": {"keep_payloads": True, "secure": False}}
    mended = fedsim.analyze(tmp_path / "study.toml", out=tmp_path / "out", **settings)
    np.testing.assert_allclose(numbers(mended), numbers(analyze(rows, **settings)), atol=1e-9)
    assert not mended.document["serious_warnings"]
    identifiers = [name.encode() for name in rows.patient[-200:]]
    assert not find_markers(tmp_path / "out", identifiers)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "changes",
    [{"I": "II", "II": "I"}, {"I": "II", "II": "III", "III": "IV"}],
    ids=["a swap", "a chain"],
)
def test_words_are_recoded_at_once_and_the_given_table_stays(dtype, changes):
    words = ["I", "II", "III", "I"]
    frame = pd.DataFrame({"stage": pd.Series(words, dtype=dtype)})
    mending = Mending(
        columns={},
        missing={},
        recode={"stage": changes},
        multiply={},
        date_format=None,
        where={},
        is_unweighted=False,
    )
    mended = mend(Table(frame, ("stage",)), ["stage"], mending, Remarks())
    assert mended.frame.stage.tolist() == [changes.get(word, word) for word in words]
    assert frame.stage.tolist() == words


def test_two_arms_out_of_several_and_several_event_values():
    rows = registry(0)
    third = rows.sample(frac=0.5, random_state=0).assign(arm=2, sbp=150.0).query("site != 'T'")
    coded = pd.concat([rows, third])
    coded["arm"] = coded.arm.map({0: "placebo", 1: "high", 2: "low"})
    coded["died"] = coded.died * (1 + coded.grade % 2)
    variables = {"treated": "high", "control": "placebo", "event_value": [1, 2]}
    result = analyze(coded, variables=variables)
    np.testing.assert_allclose(numbers(result), numbers(analyze(rows)), atol=1e-9)
    flow = {each["site"]: each["left_out"] for each in result.document["patients"]}
    assert flow["A"] == {"in another arm": (third.site == "A").sum()}
    with pytest.raises(InputError, match=r"'arm' has more than two.*control ="):
        analyze(coded, variables=variables | {"control": None})


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ({"Z": {"multiply": {"age": 2}}}, "'Z'"),
        ({"A": {"multiply": {"height": 2}}}, "'height', which is not a column"),
        ({"A": {"multiply": {"age": 0}}}, "zero"),
        ({"A": {"multiply": {"sex": 2}}}, "Site A: column 'sex' holds words"),
        ({"A": {"columns": {"age": "weight"}}}, "two roles"),
        ({"A": {"columns": {"age": "Alter"}}}, "Site A: column 'Alter' is missing"),
    ],
)
def test_a_mending_that_cannot_apply_is_refused(sites, message):
    with pytest.raises(InputError, match=message):
        analyze(registry(0), data={"sites": sites})


def test_names_and_a_unit_make_the_answer_a_sentence():
    names = {"arm": "aspirin", "sbp": "blood pressure"}
    summary = analyze(
        registry(0), variables={"names": names}, followup={"unit": "months"}
    ).summary()
    assert summary.startswith("In T, by 24 months, aspirin changes survival by ")
    assert "through blood pressure, response" in " ".join(summary.split())
