"""What leaves a site in a real analysis: tampered steps, policies and planted markers."""

import logging
import struct
import warnings

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import fedsim
from fedsim import FedsimError, InputError
from fedsim.kernel.codec import encode
from fedsim.study.loading import merge

from tests.support.cohorts import FIVE, analyze, cohort, warned, write_study
from tests.support.markers import find_markers, plant_markers


def test_a_site_policy_beside_its_file_cannot_be_lowered(data, tmp_path):
    data.loc[data.groupby("site").head(12).index, "stage"] = "IV"
    study = write_study(
        tmp_path, data, per_site=True, privacy={"min_cell": 2, "sites": {"q": {"min_cell": 1}}}
    )
    (tmp_path / f"site{list(data.site.unique()).index('q')}.csv.policy.toml").write_text(
        "min_cell = 20"
    )
    result = fedsim.analyze(study, out=tmp_path / "out")
    assert warned(result, "Site q:", "fewer than 20", "folded")
    fewest = fedsim.audit(tmp_path / "out").table().groupby("site").fewest_rows.min()
    assert fewest["q"] >= 20 and fewest["p"] == 12


def test_a_small_site_fits_no_more_parameters_than_a_third_of_its_rows(tmp_path):
    data = cohort(420, missing=0)
    many = {
        f"x{i}": values
        for i, values in enumerate(np.random.default_rng(0).normal(size=(60, len(data))))
    }
    result = analyze(data.assign(**many), variables={"covariates": list(many)})
    assert warned(result, "hazard model leaves out terms")


@pytest.mark.parametrize(
    "labels", [lambda n: [f"ZQ{i}" for i in range(n)], lambda n: ["ZQ " * 40, "b"] * (n // 2)]
)
def test_identifiers_and_free_text_give_no_labels(data, labels):
    with pytest.raises(InputError, match="'stage' looks like an identifier") as refusal:
        analyze(data.assign(stage=labels(len(data))))
    assert "ZQ" not in str(refusal.value)


class Chatty(LogisticRegression):
    def fit(self, x, y):
        quoted = f"could not convert {x.max()!r}"
        print(quoted)
        warnings.warn(quoted, stacklevel=1)
        logging.getLogger("chatty").error(quoted)
        raise ValueError(quoted)


RUNS = {
    "textbook": {"analysis": {"preset": "textbook"}},
    "auto": {},
    "forest": {
        "analysis": {"preset": "forest", "effects": ["nie1"]},
        "learners": {
            "hazard": {"kind": "forest", "trees": 8},
            "censoring": {"kind": "forest", "trees": 8},
            "nested": {"kind": "honest_forest", "trees": 8},
        },
    },
    "pooled": {
        "analysis": {"pooling": "both"},
        "federation": {"optimizer": "fedavg", "max_iterations": 5},
    },
    "two mediators": {"variables": {"later_mediators": ["m2"]}},
    "one shot": {"federation": {"protocol": "oneshot"}},
    "a stray word": {"variables": {"covariates": ["dirty"]}},
    "a third arm": {"variables": {"treatment": "stage", "treated": "I", "covariates": []}},
    "an identifier": {"variables": {"covariates": ["name"]}},
    "words as times": {"variables": {"time": "dirty"}},
    "bad dates": {"variables": {"time": None, "start_date": "name", "end_date": "dirty"}},
    "a crash": {"learners": {"hazard": Chatty()}, "analysis": {"folds": 1}},
}


@pytest.mark.parametrize("run", RUNS)
def test_planted_markers_appear_in_no_message_log_or_output(tmp_path, capfd, caplog, recwarn, run):
    data, patterns = plant_markers(cohort())
    study = write_study(tmp_path, data, per_site=True, privacy={"keep_payloads": True})
    try:
        text = fedsim.analyze(
            study, out=tmp_path / "out", **merge({"analysis": {"estimators": FIVE}}, RUNS[run])
        ).summary()
        assert list(RUNS).index(run) < 6
    except FedsimError as error:
        text = repr(error) + str(error)
        assert list(RUNS).index(run) >= 6
    said = [text, *capfd.readouterr(), caplog.text, *(str(w.message) for w in recwarn)]
    (tmp_path / "out" / "said.txt").write_text("\n".join(said))
    assert list((tmp_path / "out").rglob("payloads/*"))
    assert not find_markers(tmp_path / "out", patterns)


def test_the_search_for_markers_finds_them(tmp_path):
    data, patterns = plant_markers(cohort())
    (tmp_path / "array").write_bytes(encode(data.age.to_numpy()))
    (tmp_path / "number").write_bytes(struct.pack(">d", data.time.max()))
    (tmp_path / "text").write_text(data.stage.to_csv())
    assert len(find_markers(tmp_path, patterns)) == 3
