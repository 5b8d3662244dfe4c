"""The privacy boundary of a whole analysis."""

import json
import shutil

import numpy as np
import pytest

import fedsim
from experiments.leaks.views import run_tapped
from fedsim import DisclosureError
from fedsim.api import deployment_from
from fedsim.intake.cohort.picking import Picker
from fedsim.kernel.codec import decode
from fedsim.kernel.messages import Farewell
from fedsim.storage.state import state_folder
from fedsim.study.loading import merge
from fedsim.transports.local import LocalTransport

from tests.support.cohorts import FIVE, STUDY, analyze, cohort, numbers, warned, write_study

SITES = ("t", "p", "q", "r")
EVERY = {"estimators": FIVE}
SETTINGS = {
    "auto": {"analysis": EVERY},
    "textbook": {"analysis": EVERY | {"preset": "textbook"}},
    "pooling": {"analysis": EVERY | {"pooling": "both"}},
    "borrowing": {"analysis": EVERY | {"borrow": True}},
    "later mediator": {
        "analysis": EVERY | {"pooling": "mediator"},
        "variables": {"later_mediators": ["m2"]},
    },
    "participation": {
        "federation": {"optimizer": "fedavg", "participation": 0.75, "max_rounds": 30}
    },
    "one-shot": {"federation": {"protocol": "oneshot"}},
}


@pytest.fixture(scope="module")
def rows():
    return cohort(2400, SITES)


def risky(found, *words):
    risks = found.risks if hasattr(found, "risks") else found.document["privacy"]["risks"]
    return any(all(word in risk for word in words) for risk in risks)


@pytest.mark.parametrize("name", SETTINGS)
def test_numbers_and_rounds_depend_neither_on_the_keys_nor_on_having_any(rows, name):
    first, second, plain = (
        analyze(
            rows,
            privacy={"secure": s},
            **merge(SETTINGS[name], {"analysis": {"effects": ["nie1", "nde0"]}}),
        )
        for s in (True, True, False)
    )
    assert json.dumps(first.document["estimators"]) == json.dumps(second.document["estimators"])
    assert (
        first.document["communication"]["ledger_head"]
        != second.document["communication"]["ledger_head"]
    )
    np.testing.assert_allclose(numbers(first), numbers(plain), atol=1e-9, rtol=0)
    np.testing.assert_allclose(first.tidy().se, plain.tidy().se, atol=1e-9, rtol=0)
    assert first.document["communication"]["rounds"] == plain.document["communication"]["rounds"]
    assert warned(plain, "`privacy.secure = false`") and not warned(first, "secure")


def test_the_audit_opens_with_who_could_read_what(rows, tmp_path):
    result = analyze(rows, tmp_path, analysis=EVERY)
    found = fedsim.audit(tmp_path)
    of_sources = found.exposure().set_index("Sites").drop("t")
    assert sorted(", ".join(of_sources.index).split(", ")) == ["p", "q", "r"]
    for readable, masked, sealed, risks in of_sources.to_numpy():
        assert "gradients" in masked and "Hessians" in masked and "fitted models" in sealed
        assert not any(x in readable for x in ("gradients", "Hessians", "models", "coefficients"))
        assert risks == "none found"
    assert not found.risks and not result.document["privacy"]["risks"]
    assert found.summary().index("Only in a sum") < found.summary().index("Sent by each site")


@pytest.mark.parametrize(
    ("sites", "settings", "words"),
    [
        ("tpq", {"analysis": {"pooling": "both"}}, "only two sites"),
        ("tpqr", {"privacy": {"secure": False}}, "secure = false"),
        ("tpqr", SETTINGS["participation"], "with and without a site"),
        ("tpqr", {"federation": {"optimizer": "scaffold", "max_rounds": 12}}, "its own gradients"),
        (
            "tpqr",
            {
                "network": {"sites": {"q": {"crash_round": 5, "restarts": False}}},
                "federation": {"on_site_loss": "continue"},
            },
            "with and without a site",
        ),
    ],
)
def test_where_masking_protects_little_the_result_and_the_audit_say_so(
    rows, tmp_path, sites, settings, words
):
    result = analyze(rows[rows.site.isin(list(sites))], tmp_path, **settings)
    assert risky(result, words) and risky(fedsim.audit(tmp_path), words)
    assert (
        words in " ".join(result.summary().split())
        and words in (tmp_path / "report.html").read_text()
    )


TEXTBOOK_POOL = {"pooling": "both", "preset": "textbook"}


@pytest.mark.parametrize("preset", ["auto", "textbook", "forest"])
def test_the_papers_presets_name_their_risk(rows, preset):
    analysis = {"preset": preset, "estimators": ["gformula"]}
    is_named = risky(analyze(rows, analysis=analysis), "may rest on one patient's event")
    assert is_named == (preset != "auto")


@pytest.mark.parametrize(
    ("policy", "settings", "words"),
    [
        ({"max_bootstrap": 0}, {"analysis": {"bootstrap": 100}}, "no bootstrap draws"),
        ({"max_fits": 10}, {"analysis": {"repeats": 3}}, "at most 10 fits"),
        ({"max_rounds": 20}, {"federation": {"optimizer": "fedavg"}}, "at most 20 rounds"),
        ({"allow_subsets": False}, SETTINGS["participation"], "forbids sums with and without"),
        ({"secure": True}, {"privacy": {"secure": False}}, "insists on masked sums"),
    ],
)
def test_a_sites_policy_bounds_what_it_releases(rows, tmp_path, policy, settings, words):
    study = write_study(tmp_path, rows, per_site=True)
    place = list(rows.site.unique()).index("q")
    (tmp_path / f"site{place}.csv.policy.toml").write_text(
        "".join(f"{k} = {json.dumps(v)}\n" for k, v in policy.items())
    )
    assert fedsim.analyze(study).document["outcome_sources"]
    with pytest.raises(DisclosureError, match=f"Site q: its policy .*{words}"):
        fedsim.analyze(study, **settings)


def test_secrets_choose_the_folds_and_reach_no_file_of_the_run(rows, tmp_path, monkeypatch):
    study, secrets, start = (
        write_study(tmp_path, rows, privacy={"keep_payloads": True}, analysis={"folds": 5}),
        [],
        Picker.__init__,
    )

    def spy(self, digest, *others):
        start(self, digest, *others)
        secrets.extend(
            [digest, digest.hex().encode(), self._secret.encode(), bytes.fromhex(self._secret)]
        )

    def stop(phase):
        if phase == "variance":
            raise KeyboardInterrupt

    monkeypatch.setattr(Picker, "__init__", spy)
    without = fedsim.analyze(study)
    (tmp_path / "rows.csv.policy.toml").write_text(f'secret = "{"swordfish" * 4}"')
    keyed = fedsim.analyze(study, out=tmp_path / "out" / "done")
    with pytest.raises(KeyboardInterrupt):
        fedsim.analyze(study, out=tmp_path / "out" / "stopped", progress=stop)
    assert 0 < np.abs(numbers(keyed) - numbers(without)).max() < 0.03
    np.testing.assert_array_equal(numbers(keyed), numbers(fedsim.analyze(study)))
    kept = [path.read_bytes()[:32] for path in state_folder("keys").iterdir()]
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    written = b"".join(path.read_bytes() for path in files)
    assert kept and any(path.name == "checkpoint" for path in files)
    assert not any(secret in written for secret in [b"swordfish", *kept, *secrets])


def test_a_study_cannot_give_a_site_its_secret(rows):
    with pytest.raises(fedsim.InputError, match="Unknown key"):
        analyze(rows, privacy={"sites": {"p": {"secret": "x" * 32}}})


def test_a_site_that_comes_back_without_its_keys_leads_to_a_new_agreement(rows, monkeypatch):
    clean, restart = analyze(rows), LocalTransport.restart

    def move(self, site, timeout):
        shutil.rmtree(state_folder("keys"))
        return restart(self, site, timeout)

    monkeypatch.setattr(LocalTransport, "restart", move)
    moved = analyze(rows, network={"sites": {"q": {"crash_round": 5}}})
    assert (
        moved.document["communication"]["rounds"] == clean.document["communication"]["rounds"] + 5
    )
    np.testing.assert_array_equal(numbers(moved), numbers(clean))
    assert warned(moved, "began again with new keys", "Site q")


@pytest.mark.parametrize("preset", ["auto", "textbook"])
def test_a_few_patients_who_stand_out_are_hidden_or_named_as_a_risk(preset):
    rows = cohort(1500, missing=0).assign(dose=lambda t: np.where(t.site == "p", 0.0, t.age % 7))
    at_p = rows.index[rows.site == "p"]
    rows.loc[at_p[:2], "dose"] = [3.5, 1.25]
    rows.loc[at_p[2], "m"] = np.nan
    result = analyze(
        rows,
        analysis={"preset": preset, "estimators": ["ipcw"]},
        variables={"covariates": ["age", "dose"]},
    )
    said = warned if preset == "auto" else risky
    assert said(result, "Site p", "differ from the rest in column 'dose'")
    assert risky(result, "Site p", "lack a mediator") == (preset == "textbook")
    weights = [
        row["rows"] for row in result.document["diagnostics"]["weights"] if row["site"] == "p"
    ]
    assert len(at_p) - sum(weights) == (preset == "textbook")


def test_a_request_is_on_disk_before_it_leaves(rows, tmp_path, monkeypatch):
    call, checked = LocalTransport.call, []

    def spy(self, envelopes, timeout):
        if any(isinstance(decode(each), Farewell) for each in envelopes.values()):
            return call(self, envelopes, timeout)
        lines = (tmp_path / "unfinished" / "ledger.jsonl").read_text().splitlines()
        checked.append(len(envelopes))
        assert len(lines) == 2 * sum(checked) - len(envelopes)  # and so is every earlier reply
        return call(self, envelopes, timeout)

    monkeypatch.setattr(LocalTransport, "call", spy)
    small = rows.head(800)
    analyze(small, tmp_path, analysis={"bootstrap": 10, "level": 0.5, "estimators": ["gformula"]})
    assert len(checked) > 40


@pytest.mark.parametrize("kept", [0, 20])
def test_a_run_resumed_after_its_ledger_was_lost_fails_the_audit(rows, tmp_path, kept):
    study = write_study(tmp_path, rows)

    def stop(phase):
        if phase == "variance":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fedsim.analyze(study, out=tmp_path / "out", progress=stop)
    ledger = tmp_path / "out" / "unfinished" / "ledger.jsonl"
    ledger.write_text("".join(ledger.read_text().splitlines(True)[:kept]))
    resumed = fedsim.analyze(study, out=tmp_path / "out")
    assert warned(resumed, "ledger of an earlier attempt")
    assert "their record was lost" in " ".join(fedsim.audit(tmp_path / "out").problems)
    np.testing.assert_array_equal(numbers(resumed), numbers(fedsim.analyze(study)))


def test_a_site_without_a_measurement_gets_a_lasting_secret(tmp_path, monkeypatch):
    def estimates(machine, covariates):
        monkeypatch.setenv("FEDSIM_STATE", str(tmp_path / machine))
        return numbers(analyze(cohort(1500), variables={"covariates": covariates}))

    np.testing.assert_array_equal(estimates("one", ["age"]), estimates("other", ["age"]))
    first, again, elsewhere = (estimates(name, ["stage"]) for name in ("one", "one", "other"))
    np.testing.assert_array_equal(first, again)
    assert 0 < np.abs(first - elsewhere)[:, 0].max() < 0.2 * first[:, 1].max()


def test_what_is_read_of_one_site_does_not_grow_with_curves_subgroups_or_imputations():
    rows = cohort(3000)
    rows.loc[::20, "age"] = np.nan
    rows["time"] = rows.time - np.random.default_rng(0).random(len(rows))

    def readable(**sections):
        view = run_tapped(deployment_from(rows, STUDY, sections)).coordinator
        *_, estimates, variance = view.rounds.values()
        parts = (each.get("p") for sent in (estimates, variance) for each in sent.parts.values())
        return sum(x.value.size for x in parts if x and isinstance(x.value, np.ndarray))

    plain = readable(analysis={"imputations": 2})
    detailed = readable(
        analysis={"imputations": 6, "subgroups": ["stage"]},
        followup={"grid": [0.25, 0.5, 0.75, 1, 1.5, 2]},
    )
    assert 0 < detailed <= plain
