"""No message and no result rests on a planted few, whatever outputs the steps may have.

Nothing here names an output. A site is asked the same requests on twin tables, and any part of its
replies that differs between them depends on the patients by whom the tables differ.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import fedsim
from experiments.leaks.views import Wiretap, run_tapped
from fedsim.intake.cohort.picking import Picker
from fedsim.intake.secret import SiteSecret
from fedsim.kernel.codec import decode, wire_names
from fedsim.kernel.contributions import Estimated, Total
from fedsim.kernel.messages import RELAYED, Reply
from fedsim.kernel.site import gate
from fedsim.kernel.steps import Gathered, Summed, declared_outputs, outputs_of
from fedsim.protocols.full.estimates.steps.residuals import SumResiduals
from fedsim.results.document.build import build_contents
from fedsim.run.deployment import deploy
from fedsim.study.loading import load_study

from tests.support.cohorts import FIVE
from tests.support.planted import ENDINGS, HORIZON, Plant, federation, having, planted, study

MIN_CELL = 5
OPTIONS = {
    "default": {},
    "all estimators": {"analysis": {"estimators": FIVE}},
    "one pool": {"analysis": {"pooling": "outcome", "estimators": FIVE}},
    "borrowing": {"analysis": {"borrow": True, "estimators": FIVE}},
    "no target": {"data": {"target": None}, "analysis": {"estimators": ["ipcw", "tmle"]}},
    "own learner": {"learners": {"hazard": "glm"}},
    "subgroups": {"analysis": {"subgroups": ["sex"]}},
    "split roles": {"data": {"outcome_sources": ["A", "B"], "mediator_sources": ["A", "C"]}},
    "some sites a round": {
        "federation": {"optimizer": "fedavg", "participation": 0.5, "max_iterations": 6}
    },
    "one shot": {"federation": {"protocol": "oneshot"}, "analysis": {"small_sites": "leave_out"}},
    "by history": {"analysis": {"missing_mediators": "by_history", "pooling": "both"}},
}


def cases(outcomes):
    """Every outcome, arm and count by default. Any other option takes one arm and count."""
    rng = np.random.default_rng(0)
    for outcome, arm, count in product(outcomes, (0, 1), range(1, MIN_CELL)):
        quick = count == 1 + 3 * arm
        yield pytest.param(
            Plant(outcome, arm, count), "default", marks=[pytest.mark.slow] * (not quick)
        )
    for outcome, option in product(outcomes, list(OPTIONS)[1:]):
        plant = Plant(outcome, int(rng.integers(2)), int(rng.integers(1, MIN_CELL)))
        if not (option == "one shot" and outcome == "competing"):
            yield pytest.param(plant, option, marks=pytest.mark.slow)


def name_of(value):
    return "-".join(map(str, value)) if isinstance(value, Plant) else value


def numbers_in(value):
    """Every number within a value, at any depth."""
    if isinstance(value, np.ndarray | int | float):
        return np.nan_to_num(np.ravel(value).astype(float))
    if fields := wire_names().get(type(value).__name__):
        value = [getattr(value, name) for name in fields]
    inner = value.values() if isinstance(value, dict) else value
    parts = map(numbers_in, inner) if isinstance(value, dict | list | tuple) else ()
    return np.concatenate([np.zeros(0), *parts])


class Run:
    """An analysis without masks or seals, so that each site's own part of every sum is seen."""

    def __init__(self, frames, plant, option):
        settings = study(plant.outcome == "competing", **OPTIONS[option])
        settings["data"] = {key: value for key, value in settings["data"].items() if value}
        self.settings = settings | {"privacy": {"secure": False}}
        self.frames = frames
        self.tap = Wiretap()
        deployment = self._deployed(frames)
        self.job = deployment.job
        self.conclusion = run_tapped(deployment, tap=self.tap).conclusion

    def _deployed(self, frames):
        return deploy(load_study(self.settings, {}), frames)

    def replies_of_b(self, rows):
        """By round, output and key: the numbers that site B would send if it held these rows."""
        site = self._deployed(self.frames | {"B": rows}).makers()["B"]()
        found = {}
        for envelope in self.tap.envelopes["B"]:
            reply = decode(site.answer(envelope))
            assert isinstance(reply, Reply), reply
            for part in reply.parts:
                value = decode(part.value) if part.protection == RELAYED else part.value
                name = (decode(envelope).round, part.output, part.key)
                found[name] = numbers_in(value)
        return found

    def sites_behind(self, number, output, key):
        """The sites whose total is the finest that anyone could read with masks and seals."""
        sent = self.tap.view.rounds[number]
        request = sent.requests["B"]
        outputs = outputs_of(*(request if isinstance(request, tuple) else (request,)))
        return list(sent.parts[output, key]) if isinstance(outputs[output], Summed) else ["B"]

    def readable(self):
        """Every number that the coordinator or a site could read with masks and seals."""
        found = {}
        for number, sent in self.tap.view.rounds.items():
            for (output, key), by_site in sent.parts.items():
                if "B" in by_site:
                    sites = self.sites_behind(number, output, key)
                    parts = [by_site[site] for site in sites]
                    values = [
                        decode(x.value) if x.protection == RELAYED else x.value for x in parts
                    ]
                    total = sum(map(numbers_in, values))
                    found[number, output, key] = np.append(total, by_site["B"].patients or 0)
        return found


def change(first, second):
    """How far a part's numbers move, relative to their size."""
    if first is None or second is None or first.shape != second.shape:
        return np.inf
    return np.linalg.norm(first - second) / max(np.linalg.norm(first), 1e-9)


@pytest.fixture
def same_noise(monkeypatch):
    """A site's noise and folds follow from its outcomes too, so every part would differ."""
    with_folds = Picker.with_folds

    def folds_by_age(self, cohort):
        drawn = with_folds(self, cohort)
        ranks = cohort.x[0].argsort().argsort()
        return replace(
            drawn, folds=np.broadcast_to(ranks % (drawn.folds.max() + 1), drawn.folds.shape)
        )

    monkeypatch.setattr(Picker, "with_folds", folds_by_age)
    made = SiteSecret.__init__

    def without_outcomes(self, records, *others):
        made(self, replace(records, time=None, event=None), *others)

    without_outcomes.__wrapped__ = made
    monkeypatch.setattr(SiteSecret, "__init__", without_outcomes)


def exposing_parts(plant, option, seed):
    """The parts that depend on who has the planted outcome, and that too few others have it in."""
    frames = federation(seed, plant.outcome == "competing")
    rows, twin = (planted(frames["B"], plant, choice) for choice in (0, 1))
    if option == "borrowing" and plant.outcome in ("event", "competing"):
        # An early event also shortens the time at risk in the site's own terms for censoring.
        for each in (rows, twin):
            each.loc[having(each, *plant[:2]), "months"] = HORIZON - 0.1
    assert having(rows, *plant[:2]).sum() == having(twin, *plant[:2]).sum() == plant.count
    run = Run(frames | {"B": rows}, plant, option)
    sent, of_twin = run.replies_of_b(rows), run.replies_of_b(twin)
    changes = {name: change(sent.get(name), of_twin.get(name)) for name in sent.keys() | of_twin}
    # A censored patient adds less follow-up to every estimate, and hides among its events. So a
    # part shows censoring only if it moves by a tenth, and far more than with four events fewer.
    usual = dict.fromkeys(changes, 0.1 / 3 if plant.outcome == "censoring" else 0.0)
    for choice in range(3) if plant.outcome == "censoring" else ():
        moved = run.replies_of_b(with_other_events(rows, plant, choice))
        usual = {x: max(usual[x], change(sent.get(x), moved.get(x))) for x in usual}
    differing = [name for name in changes if changes[name] > 3 * usual[name] + 1e-7]
    assert differing or plant.outcome == "censoring" or option == "one shot"
    return [
        name
        for name in differing
        if not is_one_step_of_rounding(sent[name], of_twin[name])
        and sum(having(run.frames[x], *plant[:2]).sum() for x in run.sites_behind(*name)) < MIN_CELL
    ]


def with_other_events(rows, plant, choice):
    rows = rows.copy()
    spared = rows.index[having(rows, "event", plant.arm)][4 * choice :][:4]
    rows.loc[spared, ["months", "died"]] = [HORIZON + 0.5, 0]
    return rows


def is_one_step_of_rounding(first, second):
    """Counts are rounded to `MIN_CELL` and negated, and orders of magnitude to fifths."""
    moved = first != second
    steps = abs(first - second)[moved]
    is_count = (first[moved] < 0).all() and (steps == MIN_CELL).all()
    return is_count or np.allclose(steps, 0.2, rtol=1e-12, atol=0)


@pytest.mark.parametrize(("plant", "option"), list(cases(ENDINGS)), ids=name_of)
def test_whatever_depends_on_the_planted_patients_has_enough_others(plant, option, same_noise):
    assert exposing_parts(plant, option, seed=plant.count) == []


@pytest.mark.parametrize(
    ("plant", "option"),
    [
        case
        for case in cases([*ENDINGS, "missing"])
        if case.values[0].count == 1 or case.values[1] != "default"
    ],
    ids=name_of,
)
def test_no_number_counts_the_planted_patients(plant, option):
    """Nothing that can be read moves in step with the count, by a whole number of quarters. That is
    what a record adds to a logistic Hessian at the start."""
    frames = federation(plant.count, plant.outcome == "competing")
    counts = np.array([1, 2, 4])
    seen = []
    for count in counts:
        rows = planted(frames["B"], plant._replace(count=count))
        if plant.outcome in ("event", "competing"):  # so that each adds the same time at risk
            rows.loc[having(rows, *plant[:2]), "months"] = 1.0
        run = Run(frames | {"B": rows}, plant, option)
        seen.append(run.readable() | leaves(build_contents(run.job, run.conclusion).model_dump()))
    counting = []
    for name in set.intersection(*map(set, seen)):
        if len({each[name].shape for each in seen}) == 1:
            steps = 4 * np.diff([each[name] for each in seen], axis=0) / np.diff(counts)[:, None]
            is_whole = (abs(steps - steps[0].round()) < 1e-6).all(axis=0) & (abs(steps[0]) > 0.5)
            counting += [name] if is_whole.any() else []
    assert counting == []


def leaves(document, path=()):
    """A result's numbers by their path, but for the bytes and rounds of the run itself."""
    if isinstance(document, dict | list):
        items = document.items() if isinstance(document, dict) else enumerate(document)
        inner = (
            leaves(x, (*path, key))
            for key, x in items
            if key not in ("communication", "effective_rows")
        )
        return {name: value for each in inner for name, value in each.items()}
    return {path: np.array([document], float)} if isinstance(document, int | float) else {}


@pytest.mark.parametrize("outcome", ["event", "competing", "survival"])
def test_no_pair_of_the_result_rests_on_the_planted_patients(outcome):
    for arm, count in product((0, 1), (1, MIN_CELL - 1)):
        frames = federation(count, outcome == "competing")
        frames["B"] = planted(frames["B"], Plant(outcome, arm, count))
        document = fedsim.analyze(frames, study=study(outcome == "competing")).document
        units = [document["pools"].get(name, [name]) for name in document["outcome_sources"]]
        assert sorted(site for sites in units for site in sites) == ["A", "B", "C"]
        for sites, weight in zip(units, document["source_weights"]["outcome"], strict=True):
            assert sum(having(frames[x], outcome, arm).sum() for x in sites) >= MIN_CELL
            assert weight == pytest.approx(len(sites) / 3)


NEW_OUTPUTS = {
    "a score of the event": ("event", Total, lambda c: c.x[0] * (c.event - c.event.mean())),
    "a score of censoring": (
        "censoring",
        Total,
        lambda c: c.x[0] * (is_censored(c) - is_censored(c).mean()),
    ),
    "a ready estimate": ("censoring", Estimated, lambda c: c.x[0] @ is_censored(c)),
}


def is_censored(cohort):
    return (cohort.arm == 1) & ~cohort.ended & (cohort.last < 3)


@pytest.fixture(params=NEW_OUTPUTS)
def careless_step(request, monkeypatch):
    """A step gains an output whose author has not thought of privacy. It gives what it shows."""
    outcome, form, values = NEW_OUTPUTS[request.param]
    output = Gathered("new numbers", form=form)
    output.name = "new"
    honest = SumResiduals.at_site

    def at_site(self, cohort, *needs):
        yield from honest(self, cohort, *needs)
        treated = cohort.where(cohort.arm == 1)
        if len(treated):
            yield output(form(np.asarray(values(treated)), treated.patient))

    at_site.__wrapped__ = honest
    monkeypatch.setattr(SumResiduals, "at_site", at_site)
    monkeypatch.setattr(SumResiduals, "new", output, raising=False)
    declared_outputs.cache_clear()
    yield Plant(outcome, 1, 1)
    monkeypatch.undo()
    declared_outputs.cache_clear()


def test_the_gate_stops_a_new_output_that_rests_on_a_few(careless_step):
    frames = federation(0)
    fedsim.analyze(frames, study=study())
    frames["B"] = planted(frames["B"], careless_step)
    with pytest.raises(fedsim.DisclosureError, match=r"Site B: .* new numbers, since fewer than 5"):
        fedsim.analyze(frames, study=study())


def test_the_twins_find_such_an_output_without_the_gate(careless_step, same_noise, monkeypatch):
    monkeypatch.setattr(gate.Gate, "_meets_outcome_threshold", lambda *_: True)
    assert "new" in {output for _, output, _ in exposing_parts(careless_step, "default", seed=0)}
