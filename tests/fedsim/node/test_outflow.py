"""What a steward is told would leave is what does leave, whatever the site's roles."""

from dataclasses import replace

import pandas as pd
import pytest

import fedsim
from experiments.leaks.views import run_tapped
from fedsim.api import deployment_from
from fedsim.errors import InputError
from fedsim.kernel.messages import MASKED, SEALED
from fedsim.kernel.privacy_terms import PrivateRequest
from fedsim.kernel.steps import Gathered, outputs_of
from fedsim.node.outflow import ALONE, what_leaves
from fedsim.protocols.handshake.steps.count_rows import CountRows
from fedsim.protocols.handshake.steps.outcomes import CountEventsByTime
from fedsim.run.deployment import job_of
from fedsim.study.loading import load_study

from tests.support.cohorts import FIVE, ROOT, STUDY, cohort
from tests.support.consortium import WAITING, Consortium, succeed
from tests.support.private import private

EVENTS = CountEventsByTime.events.words
MODELS = "fitted models"
TWO = "just this site and"
MANY = "three sites or more"
PEERS = "other sites"


def told(sites, site, min_cell=5, **sections):
    return what_leaves(job_of(load_study(STUDY, sections), list(sites)), site, min_cell)


def listed(sentences, reader, with_changes=False):
    """Return the words that some sentences list for a reader."""
    found = set()
    for head, _, words in (x.removesuffix(".").partition(": ") for x in sentences):
        if words and reader in head and (with_changes or not head.startswith("If")):
            found.update(words.split("; "))
    return found


def really_sent(view, site):
    """Yield the words of each part that a site sent, its protection, and who else added to it."""
    for each in (each for each in view.rounds.values() if site in each.requests):
        request = each.requests[site]
        request = request.request if isinstance(request, PrivateRequest) else request
        outputs = outputs_of(*request) if isinstance(request, tuple) else outputs_of(request)
        for (name, _), by_site in each.parts.items():
            if part := by_site.get(site):
                tag = part.protection == MASKED and part.value.tag
                others = [x for x, own in by_site.items() if tag and own.value.tag == tag]
                yield outputs[name].words, part.protection, sorted(set(others) - {site})


def untold(deployment, with_changes=False):
    """Run a study, and return its roles and all that left any site otherwise than it was told.

    Where roles change, the text says that any total may come down to two sites.
    """
    job = replace(deployment.job, simulated=True)
    run = run_tapped(replace(deployment, job=job))
    found = set()
    for site in job.sites:
        sentences = what_leaves(job, site, job.study.privacy.min_cell)
        assert not any("did not run on made-up rows" in x for x in sentences)
        sent = list(really_sent(run.coordinator, site))
        assert sent
        for words, protection, others in sent:
            if protection != MASKED:
                readers = [PEERS if protection == SEALED else ALONE]
            else:
                readers = [f"{TWO} {others[0]}," if len(others) == 1 else MANY]
                readers += [f"{TWO} one of"] if len(others) == 1 else []
                readers += ["further totals", MANY, ALONE] if with_changes else []
            if not any(words in listed(sentences, x, with_changes) for x in readers):
                found.add((site, words, readers[0]))
    return run.conclusion.findings.roles, found


def layout(sites, **sections):
    return pytest.param(sites, sections, marks=pytest.mark.slow)


VISITS = [{"time": 0.5, "mediators": ["m"]}, {"time": 1, "mediators": ["m2"]}]
LAYOUTS = {
    "one source": ("tp", {}),
    "two sources": layout("tpq"),
    "three sources": layout("tpqr"),
    "more sources than are made up": layout("tpqrsuv"),
    "separate sources": layout(
        "tpqr", data={"mediator_sources": ["p"], "outcome_sources": ["q", "r"]}
    ),
    "no target": layout("pqr", data={"target": None}),
    "one cohort": layout("p", data={"target": None}),
    "two targets": layout("tpq", data={"target": ["t", "p"], "sources": ["p", "q"]}),
    "a pool of two": layout("tpq", analysis={"pooling": "both"}),
    "an outcome pool": layout("tpqr", analysis={"pooling": "outcome", "subgroups": ["stage"]}),
    "borrowing": layout("tpq", analysis={"borrow": True}),
    "scaffold": layout("tpq", federation={"optimizer": "scaffold", "max_rounds": 12}),
    "textbook": layout("tpq", analysis={"preset": "textbook", "estimators": FIVE}),
    "later mediators": layout("tpq", variables={"later_mediators": ["m2"]}),
    "a measured mediator": layout("tpq", variables={"mediators": ["age"], "covariates": ["stage"]}),
    "a mediator's learner": layout("tpq", learners={"mediator": "ridge"}),
    "visits": layout("tpq", variables={"mediators": [], "visits": VISITS}),
    "one shot": layout("tpq", federation={"protocol": "oneshot"}),
    "no masks": layout("tpq", privacy={"secure": False}),
    "private": layout("tpq", **private(50)),
}


@pytest.mark.parametrize(("sites", "sections"), LAYOUTS.values(), ids=LAYOUTS)
def test_all_that_leaves_was_told_with_its_reader(sites, sections):
    rows = cohort(1000 * len(sites), list(sites))
    _, found = untold(deployment_from(rows, STUDY, sections))
    assert found == set()


@pytest.mark.slow
def test_all_that_leaves_a_pool_of_small_sites_was_told():
    rows = pd.concat([cohort(3000), cohort(25, ["r"], seed=1), cohort(40, ["s"], seed=2)])
    roles, found = untold(deployment_from(rows, STUDY, {}), with_changes=True)
    assert roles.together and found == set()


def test_the_only_source_is_told_that_its_totals_are_its_own():
    sentences = told("tp", "p")
    assert EVENTS in listed(sentences, ALONE) and MODELS in listed(sentences, PEERS)
    assert not listed(sentences, MANY)


def test_a_site_that_is_only_in_the_target_is_told_of_no_models_or_events():
    assert not {MODELS, EVENTS} & listed(told("tp", "t"), "", with_changes=True)


def test_one_of_two_sources_is_told_the_other_and_what_may_change():
    sentences = told("tpq", "p")
    assert EVENTS in listed(sentences, f"{TWO} q, where whoever knows one part knows the other")
    assert EVENTS not in listed(sentences, ALONE) | listed(sentences, MANY)
    assert all(x in " ".join(sentences) for x in ("If sites are pooled", "left out or lost"))


@pytest.mark.slow
def test_one_of_many_sources_is_told_of_a_large_total_and_of_every_partner():
    sentences = told("tpqrsuv", "p")
    assert EVENTS in listed(sentences, MANY) - listed(sentences, ALONE) - listed(sentences, TWO)
    assert listed(sentences, f"{TWO} one of q, r, s, u, v,")


def test_a_new_output_is_listed_with_no_further_work(monkeypatch):
    novel = Gathered("a novelty")
    novel.name = "novel"
    monkeypatch.setattr(
        "fedsim.node.dry_run.outputs_of",
        lambda step: {**outputs_of(step), **({"novel": novel} if type(step) is CountRows else {})},
    )
    assert "a novelty" in listed(told("tp", "t"), ALONE)


PROMISES = {
    "auto": (11, {}, "under 11 patients of an arm with the event"),
    "textbook": (11, {"analysis": {"preset": "textbook"}}, "can rest on one patient's event"),
    "no threshold": (1, {}, "can rest on one patient"),
    "no masks": (11, {"privacy": {"secure": False}}, "this site's part of every total"),
    "private": (11, private(2), "(2, 1e-06)-differentially private"),
}


@pytest.mark.parametrize(("min_cell", "sections", "words"), PROMISES.values(), ids=PROMISES)
def test_the_promise_is_that_of_the_studys_own_rules(min_cell, sections, words):
    text = " ".join(told("tp", "p", min_cell, **sections))
    assert words in text and ("masked total with other sites" in text) == ("an arm" in words)


def test_a_plugins_totals_are_told_as_the_sites_own(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    sentences = told("tpq", "p", federation={"protocol": "kaplan_meier:KaplanMeier"})
    assert any("patients at risk" in words for words in listed(sentences, ALONE))
    assert "sums can still differ by one patient" in sentences[1]


def test_without_a_dry_run_every_total_is_told_as_the_sites_own(monkeypatch):
    def fail(*_):
        raise InputError("A learner needs the real columns.")

    monkeypatch.setattr("fedsim.node.outflow.dry_run", fail)
    sentences = told("tpqr", "p")
    assert EVENTS in listed(sentences, ALONE) and not listed(sentences, MANY)


def test_neither_approval_nor_review_nor_audit_calls_a_total_of_one_site_masked(tmp_path):
    consortium, home = Consortium(tmp_path, cohort(1000, ("t", "p"))), tmp_path / "p"
    shown = succeed("site", "approve", home, consortium.proposal, "--yes")
    sentences = [" ".join(each.split()) for each in shown.split("\n- ")]
    assert EVENTS in listed(sentences, ALONE)
    assert consortium.approved().advance(1).answer("p", "--review").returncode == WAITING
    (review,) = home.glob("runs/*/reply-2.txt")
    assert f"{EVENTS} (the analyst reads this)" in review.read_text()
    succeed("site", "release", home, "--yes")
    consortium.finish()
    for folder in (home, consortium.out):
        own = fedsim.audit(folder).exposure().set_index("Sites").loc["p"]
        assert EVENTS in own["The coordinator could read"]
        assert EVENTS not in own["Only in a sum over sites"]
