"""The disclosure gate, planted markers, and the audit."""

import json
import logging
import struct
import warnings
from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import fedsim
from estimators.models.basis import linear
from estimators.models.linear import Linear
from fedsim import DisclosureError, FedsimError, InputError
from fedsim.protocol import messages as m
from fedsim.kernel.codec import decode, encode
from fedsim.site import site
from fedsim.study.loading import merge

from support.cohorts import FIVE, analyze, cohort, command, warned, write_study
from support.markers import find_markers, plant_markers


def with_statistic(key, change):
    def tamper(reply, session):
        found = next(k for k in reply.statistics if k[0] == key)
        reply.statistics[found] = change(reply.statistics[found], session)
        return reply

    return tamper


def with_model(terms, rows):
    model = Linear(terms, np.ones((1, len(terms))), "logit", np.zeros(len(terms)), rows)
    return lambda reply, session: m.Summaries(models={("x",): (model,)})


def with_column(**changes):
    return lambda reply, session: replace(
        reply, columns={"age": replace(reply.columns["age"], **changes)}
    )


LEAKS = {
    "rows under a new name": (
        m.Total,
        lambda r, s: m.Summaries({("rows",): m.Statistic(s.cohort.x, 999)}),
        "undeclared",
    ),
    "a maximum": (
        m.Total,
        lambda r, s: m.Summaries({("max",): m.Statistic(np.array(1.0), 999)}),
        "undeclared",
    ),
    "a row-long array": (
        m.Differentiate,
        with_statistic("gradient", lambda x, s: m.Statistic(s.cohort.x, 999)),
        "shape",
    ),
    "a sum of few rows": (
        m.Differentiate,
        with_statistic("loss", lambda x, s: replace(x, rows=4)),
        "fewer than 5",
    ),
    "a wide gradient": (
        m.Differentiate,
        with_statistic("gradient", lambda x, s: replace(x, rows=9)),
        "a third",
    ),
    "a wide regression": (m.FitLocal, with_model(((), (linear(0),), (linear(1),)), 8), "a third"),
    "a patient's own knot": (m.FitLocal, with_model(((), ((0, "step", 0.1234, 0.0),)), 99), "grid"),
    "rows as a model": (
        m.FitLocal,
        lambda r, s: m.Summaries(models={("x",): (s.cohort.x,)}),
        "kind of model",
    ),
    "a model out of turn": (m.Total, with_model(((),), 99), "not asked for"),
    "rows as text": (m.Total, lambda r, s: m.Summaries(notes=[str(s.cohort.x.tolist())]), "texts"),
    "rows as a count": (m.Prepare, lambda r, s: replace(r, arm_rows=tuple(s.cohort.last)), "shape"),
    "another kind of reply": (m.Describe, lambda r, s: m.Summaries(), "kind of reply"),
    "a rare label": (m.Describe, with_column(levels={"x": 2}, spellings={"x": "x"}), "a label"),
    "a small count": (m.Describe, lambda r, s: replace(r, left_out={"blank time": 2}), "a count"),
    "values as a mean": (m.Describe, with_column(mean=np.arange(9.0)), "shape"),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_the_gate_stops_a_step_that_would_leak(data, monkeypatch, tmp_path, leak):
    kind, tamper, message = LEAKS[leak]
    honest = site.STEPS[kind]
    monkeypatch.setitem(
        site.STEPS, kind, lambda request, session: tamper(honest(request, session), session)
    )
    with pytest.raises(DisclosureError, match=f"Site p: .*{message}"):
        analyze(data, tmp_path)
    assert message in fedsim.audit(tmp_path).refusals[0]


def test_only_declared_classes_can_be_encoded(data):
    for value in (data, print, np.array(["text"], dtype=object)):
        with pytest.raises((TypeError, KeyError)):
            encode(value)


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


@pytest.fixture(scope="module")
def audited(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audited")
    analyze(cohort(), folder, privacy={"keep_payloads": True})
    return folder


def test_the_audit_shows_what_left_each_site(audited):
    entries = [json.loads(line) for line in (audited / "ledger.jsonl").read_text().splitlines()]
    found = fedsim.audit(audited)
    assert not found.problems
    assert found.table().query("site == 'p'").bytes.sum() == sum(
        e["bytes"] for e in entries if e["sender"] == "p"
    )
    payload = (audited / "payloads" / entries[-1]["digest"]).read_bytes()
    assert len(payload) == entries[-1]["bytes"] and decode(payload)[0].rows == entries[-1]["rows"]
    shown = command("audit", audited)
    assert shown.returncode == 0 and "p → q, t" in shown.stdout and "intact" in shown.stdout


@pytest.mark.parametrize(
    "tamper",
    [
        lambda lines: [*lines[:7], lines[7].replace('"bytes": ', '"bytes": 1'), *lines[8:]],
        lambda lines: lines[:7] + lines[8:],
        lambda lines: lines[1:],
        lambda lines: lines[:-1],
        lambda lines: [lines[1], lines[0], *lines[2:]],
        lambda lines: [*lines[:7], "[]\n", *lines[8:]],
    ],
)
def test_the_audit_detects_an_edited_or_missing_entry(audited, tmp_path, tamper):
    (tmp_path / "result.json").write_bytes((audited / "result.json").read_bytes())
    (tmp_path / "ledger.jsonl").write_text(
        "".join(tamper((audited / "ledger.jsonl").read_text().splitlines(True)))
    )
    assert fedsim.audit(tmp_path).problems


def test_the_audit_detects_an_edited_payload(audited, tmp_path):
    fedsim.Result.load(audited).save(tmp_path)
    next((tmp_path / "payloads").iterdir()).write_bytes(b"other")
    shown = command("audit", tmp_path)
    assert shown.returncode == 2 and "payload" in shown.stdout
