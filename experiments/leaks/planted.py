"""Attacks on a rare case that is planted in the simulated tables.

Each attack plants a secret, runs the study, and guesses the secret from what one party received.
Where that party has no clue, as when the study is refused, the attack makes the blind guess.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import FloatArray
from estimators.estimand.nuisance import Nuisance
from estimators.learners.consensus import offered_terms, shared_main_effects
from estimators.models.basis import Factor, Term
from estimators.models.linear import Linear
from estimators.nuisances.fitted import FittedModels, NuisanceKey
from estimators.nuisances.strata import columns_with_arm
from estimators.variance.covariance import unpack
from experiments.leaks.planting import Case, Received, can_plant
from experiments.leaks.population import Frames
from experiments.leaks.views import COORDINATOR, PEER, PUBLIC, Round, View
from experiments.running.experiment import Cell
from fedsim.disclosure.counts import about
from fedsim.intake.cohort.encoding import standard_score
from fedsim.intake.setup import Setup
from fedsim.protocols.full.paths.steps import SumPaths
from fedsim.protocols.handshake.common_ground import AgreedTerms
from fedsim.protocols.handshake.steps.count_rows import CountRows
from fedsim.protocols.handshake.steps.evidence import SumEvidence, SumMediatorMoments
from fedsim.protocols.handshake.steps.outcomes import CountEventsByTime
from fedsim.protocols.handshake.steps.tabulate import Tabulate
from fedsim.results.contents.patients import ArmAtSite
from fedsim.results.contents.whole import MediationContents

_BLIND_COUNT = 2
_OUTLIERS = (8.0, 40.0)  # standard deviations
_WEIGHT_OF_SURVIVORS = 7.3
_UNMEASURED_DEATHS = 30


class Score(NamedTuple):
    """How many secrets were guessed, and how many guesses were right with and without messages."""

    guessed: int
    right: int
    right_without: int


# ---- What a reader of results can learn


def mediator_in_pair(case: Case, own: int = 300, others: int = 300) -> Score:
    """Guess the mediator of a site's only treated death from the published pairs.

    That death counts for more in the risk under the arm whose mediators are like the patient's.
    """
    case.draw(own, others)
    case.remove_deaths([case.site])
    is_high = case.plant_patient(only=case.mediator)
    received = case.run()
    unit = received.unit_of(case.site)
    natural, crossed = (_published_risks(received, theta) for theta in ("a1_m1", "a1_m0"))
    if unit is None or natural is None or crossed is None:
        return _score_signs(is_high, {})
    effects = natural - crossed
    elsewhere = effects.drop(unit.name)
    usual = elsewhere.mean() if len(elsewhere) else 0.0
    clue = effects[unit.name] - (1.0 - _shares_in_unit(received, case.site)[case.site]) * usual
    return _score_signs(
        is_high, {case.mediator: clue if case.treatment_raises_mediator() else -clue}
    )


def count_in_pair(case: Case) -> Score:
    """Guess how many treated deaths a site's "<5" hides, from its published risk and the table."""
    case.draw()
    case.remove_deaths([case.site])
    count = case.small_count()
    case.end(case.survivors(count))
    received = case.run()
    unit = received.unit_of(case.site)
    risks = _published_risks(received, "a1_m1")
    if unit is None or risks is None or received.result is None:
        return _score_count(count, None)
    shares = _shares_in_unit(received, case.site)
    table = {site: _treated_in_table(received.result, site) for site in unit.sites}
    per_death = {site: shares[site] / _as_number(row.patients) for site, row in table.items()}
    partners = (site for site in unit.sites if site != case.site)
    known = sum(per_death[site] * _as_number(table[site].events) for site in partners)
    return _score_count(count, (risks[unit.name] - known) / per_death[case.site])


def count_without_mediator(case: Case) -> Score:
    """Guess how many of a site's treated patients lack the mediator, where the table says "<5".

    The diagnostics of weights count the rows that have it.
    """
    case.draw()
    count = case.small_count()
    case.rows.loc[case.survivors(count), case.mediator] = np.nan
    result = case.run().result
    weights = result.diagnostics.get("weights", []) if result else []
    used = [row["rows"] for row in weights if row["site"] == case.site and row["arm"] == 1]
    if result is None or not used:
        return _score_count(count, None)
    return _score_count(
        count, _as_number(_treated_in_table(result, case.site).patients) - min(used)
    )


def day_in_crude_risk(case: Case) -> Score:
    """Guess how many were at risk on the day of a study's only treated death, which dates it.

    The crude risk is one over that number, times the site's share.
    """
    case.draw(dropouts=True)
    case.remove_deaths(case.sources)
    case.end(case.survivors(1), point=-1)
    treated = case.rows[case.rows[case.treatment] == 1]
    at_risk = int((treated[case.time] >= case.grid[-1]).sum())
    received = case.run()
    unit = received.unit_of(case.site)
    guess = len(treated)
    if unit and received.result and received.result.crude:
        risk = _as_risk(case.study.scale, received.result.crude.treated.estimate)
        share = unit.share * _shares_in_unit(received, case.site)[case.site]
        guess = round(share / risk) if risk > 0 else guess
    return Score(1, int(guess == at_risk), int(len(treated) == at_risk))


def _published_risks(received: Received, theta: str) -> "pd.Series[float] | None":
    """Return a θ's risk by outcome source, from the last estimator that the result has it for."""
    result = received.result
    found = (
        [x.theta[theta] for x in result.estimators.values() if theta in x.theta] if result else []
    )
    if result is None or not found:
        return None
    risks = _as_risk(result.scale, np.mean(found[-1], axis=1))
    return pd.Series(risks, index=result.outcome_sources)


def _as_risk(scale: str, estimate: Any) -> Any:
    return estimate if scale == "risk" else 1.0 - estimate


def _shares_in_unit(received: Received, site: str) -> dict[str, float]:
    """Return the weight of each site among the treated of the outcome source that a site is in."""
    unit = received.unit_of(site)
    assert unit is not None and received.result is not None
    sizes = {x: _as_number(_treated_in_table(received.result, x).patients) for x in unit.sites}
    weights = {x: size * unit.emphasis(x, 1) for x, size in sizes.items()}
    return {x: weight / sum(weights.values()) for x, weight in weights.items()}


def _treated_in_table(result: MediationContents, site: str) -> ArmAtSite:
    return next(row for row in result.baseline if row.site == site and row.arm == "treated")


def _as_number(shown: int | str | None) -> int:
    """Return a published count, whether it is exact, rounded or hidden."""
    return _BLIND_COUNT if str(shown).startswith("<") else int(str(shown).lstrip("~"))


# ---- What a fitted model gives away


def death_in_model(case: Case) -> Score:
    """Guess the values of a site's only death from the hazard model that a peer is sent."""
    case.draw(own=120)
    case.remove_deaths([case.site], arms=(0, 1))
    is_high = case.plant_patient()
    received = case.run()
    return _score_signs(is_high, _pulls_on_model(received, received.peer, case.site, "hazard"))


def dropout_in_model(case: Case) -> Score:
    """Guess the values of a study's only censored patient from its pooled censoring model."""
    case.draw()
    is_high = case.plant_patient(died=False)
    received = case.run(analysis={"pooling": "outcome"})
    clues = _pulls_on_model(received, received.coordinator, case.site, "censoring")
    return _score_signs(is_high, clues)


def _pulls_on_model(
    received: Received, view: View | None, site: str, kind: str
) -> dict[str, float]:
    """Return, by variable, how far a model's coefficient is from the centre that it is shrunk to.

    At a ridge optimum that is in proportion to the score, which with one outcome is that patient's
    value less the mean of those at risk.
    """
    unit = received.unit_of(site)
    if unit is None or view is None:
        return {}
    keys = (key for key in view.facts if isinstance(key, NuisanceKey))
    for key in (key for key in keys if (key.unit, key.nuisance.kind) == (unit.name, kind)):
        model = FittedModels(view.facts).binary(key)[0].models.get(0)
        if isinstance(model, Linear):
            agreed = view.facts.get(AgreedTerms.__name__, AgreedTerms()).of(key.nuisance)
            pulls = model.coefficients[0] - agreed.centres_of(model.terms)
            return _by_variable(view, model.terms, pulls)
    return {}


def _by_variable(
    view: View, terms: Sequence[Term], values: FloatArray, times: Term = ()
) -> dict[str, float]:
    """Pick from some terms' values that of each variable, or of its product with other factors."""
    setup: Setup = view.facts[Setup.__name__]
    by_term = dict(zip(terms, values.tolist(), strict=True))
    wanted = {
        coding.name: (Factor(setup.columns.index(coding.columns[0])), *times)
        for coding in setup.codings
        if coding.columns
    }
    return {name: by_term[term] for name, term in wanted.items() if term in by_term}


# ---- What the coordinator can learn from the scores that terms are chosen by


class _Evidence(NamedTuple):
    """The total score and information of a hazard model. Its main effects come first."""

    terms: Sequence[Term]
    main: int
    arm: Factor
    score: FloatArray
    information: FloatArray

    def beyond_main_effects_of(self, fitted: "_Evidence") -> FloatArray:
        """Return the score at the main effects that some evidence gives."""
        main = slice(self.main)
        steadied = fitted.information[main, main] + np.eye(self.main)
        return self.score - self.information[:, main] @ np.linalg.solve(
            steadied, fitted.score[main]
        )


def death_in_term_scores(case: Case) -> Score:
    """Guess the values of a study's only treated death from the scores of products with the arm."""
    case.draw()
    case.remove_deaths(case.sources)
    is_high = case.plant_patient()
    view = case.run().coordinator
    if (evidence := _evidence_on_hazard(view)) is None:
        return _score_signs(is_high, {})
    scores = evidence.beyond_main_effects_of(evidence)
    return _score_signs(is_high, _by_variable(view, evidence.terms, scores, (evidence.arm,)))


def death_between_attempts(case: Case, is_lost: bool = False) -> Score:
    """Guess the values of a small site's only death from the scores with that site and without it.

    The analysis starts again since the site proves too small, or with `is_lost` since it crashes.
    """
    case.draw(own=60)
    case.add_source()
    case.remove_deaths([case.site], arms=(0, 1))
    is_high = case.plant_patient()
    if is_lost:
        crash = case.study.network.changed_by(None).model_copy(
            update={"crash_round": 4, "restarts": False}
        )
        received = case.run(
            federation={"on_site_loss": "continue"}, network={"sites": {case.site: crash}}
        )
    else:
        received = case.run(proves_too_small=True)
    first, last = map(_evidence_on_hazard, (received.attempts[0], received.coordinator))
    if first is None or last is None or len(received.attempts) == 1:
        return _score_signs(is_high, {})
    scores = first.beyond_main_effects_of(last) - last.beyond_main_effects_of(last)
    return _score_signs(is_high, _by_variable(received.coordinator, first.terms, scores))


def _evidence_on_hazard(view: View) -> _Evidence | None:
    sent = _round_of(view, SumEvidence)
    hazards: list[Nuisance] = [x for x in sent.keys(SumEvidence.scores) if x.kind == "hazard"]
    for hazard in hazards:
        score = sent.total(SumEvidence.scores, hazard)
        information = sent.total(SumEvidence.information, hazard)
        if score and information:
            columns = columns_with_arm(hazard, view.facts[Setup.__name__].columns)
            return _Evidence(
                terms=offered_terms(columns),
                main=len(shared_main_effects(columns)),
                arm=Factor(len(columns) - 1),
                score=score.values,
                information=unpack(information.values),
            )
    return None


# ---- What the coordinator can learn from other sums and counts


def outlier_in_powers(case: Case) -> Score:
    """Guess the arm of an extreme mediator, and which of two sizes it has, from the joint test.

    The arm is that with the greater kurtosis. The excess of its fourth powers is the outlier's.
    """
    case.draw(own=150, others=150)
    case.spread_mediator()
    values = case.rows[case.mediator]
    candidates = values.mean() + values.std() * np.array(_OUTLIERS)
    is_high = pd.Series({"arm": case.toss(), "size": case.toss()})
    patient = case.survivors(1, arm=int(is_high["arm"]))
    case.rows.loc[patient, case.mediator] = candidates[int(is_high["size"])]
    view = case.run().coordinator
    sent = _round_of(view, SumPaths)
    totals = [sent.total(SumPaths.spread, key) for key in sent.keys(SumPaths.spread)]
    if not totals or totals[0] is None:
        return _score_signs(is_high, {})
    patients, squares, fourth_powers = totals[0].values.T
    excess = fourth_powers - 3 * squares**2 / patients
    kurtosis = excess * patients / squares**2
    residual = max(excess[kurtosis.argmax()], 0.0) ** 0.25
    coding = next(x for x in view.facts[Setup.__name__].codings if x.is_mediator)
    size = residual - standard_score(candidates, coding).mean()
    return _score_signs(is_high, {"arm": kurtosis[1] - kurtosis[0], "size": size})


def death_without_mediator(case: Case) -> Score:
    """Guess whether the only patient without the mediator died in the first interval or survived.

    The sites' tables count everyone's deaths so far at each point of the grid, and the counts from
    which the points of curves are chosen only those with the mediator.
    """
    case.draw(own=1000, others=1000)
    is_high = pd.Series({"died": case.toss()})
    patient = case.survivors(1)
    case.rows.loc[patient, case.mediator] = np.nan
    if is_high["died"]:
        case.end(patient, point=0)
    for rows in (case.tables[site] for site in case.sources):
        rows.loc[case.deaths(rows), case.time] *= 0.999  # so they are not at risk at that point
    view = case.run().coordinator
    counted = _round_of(view, CountEventsByTime).total(CountEventsByTime.events)
    if counted is None:
        return _score_signs(is_high, {})
    with_mediator = counted.values.sum(axis=0)[0, 1]
    tables = _round_of(view, Tabulate).readable(Tabulate.at_risk)
    at_risk = np.sum([about(tables[x])[1, : len(with_mediator) + 1] for x in counted.sites], axis=0)
    without_mediator = at_risk[0] - at_risk[1:] - with_mediator
    return _score_signs(is_high, {"died": without_mediator.mean() - 0.5})


def count_in_sampling_weights(case: Case) -> Score:
    """Guess how many deaths a site of a case-cohort study has, from the sum of its weights."""
    case.draw()
    case.remove_deaths([case.site], arms=(0, 1))
    count = case.small_count()
    case.end(case.survivors(count))
    for rows in case.tables.values():
        died = rows[case.event] == 1 if case.event in rows else False
        rows["sampling weight"] = np.where(died, 1.0, _WEIGHT_OF_SURVIVORS)
    view = case.run(variables={"sampling_weight": "sampling weight"}).coordinator
    sent = _round_of(view, CountRows)
    total = sent.readable(CountRows.total_weight).get(case.site)
    if total is None:
        return _score_count(count, None)
    shortfall = _WEIGHT_OF_SURVIVORS * sent.readable(CountRows.rows)[case.site] - total
    return _score_count(count, shortfall / (_WEIGHT_OF_SURVIVORS - 1))


def death_that_stands_for_many(case: Case) -> Score:
    """Guess the mediator of a site's only treated death who has it, where many others lack it.

    The site's weighted total counts that mediator for each of them, and its table counts it once.
    """
    case.draw()
    case.cut_mediator()
    case.remove_deaths([case.site])
    unmeasured = case.survivors(_UNMEASURED_DEATHS)
    case.end(unmeasured)
    case.rows.loc[unmeasured, case.mediator] = np.nan
    is_high = case.plant_patient(only=case.mediator)
    view = case.run().coordinator
    totals = _round_of(view, SumMediatorMoments).readable(SumMediatorMoments.totals, 1)
    if case.site not in totals:
        return _score_signs(is_high, {})
    table = _round_of(view, Tabulate).readable(Tabulate.cells, case.mediator)[case.site]
    low, high, blank = about(table).sum(axis=0)
    stood_for = totals[case.site][-1] / (low + high) * (low + high + blank) - high
    return _score_signs(is_high, {case.mediator: stood_for - blank / 2})


def _round_of(view: View, step: type) -> Round:
    """Return the first round with a step, or an empty one if the study never came to it."""
    return next(view.rounds_of(step), Round())


# ---- Scoring


def _score_signs(is_high: "pd.Series[bool]", clues: Mapping[str, float]) -> Score:
    """Score the guess that a secret is high where its clue is positive. The blind guess is low."""
    right = sum(bool(clues.get(str(name), 0.0) > 0) == high for name, high in is_high.items())
    return Score(len(is_high), int(right), int((~is_high).sum()))


def _score_count(count: int, estimate: float | None) -> Score:
    """Score the count from 1 to 4 that is nearest to an estimate."""
    guess = _BLIND_COUNT if estimate is None else np.clip(round(float(estimate)), 1, 4)
    return Score(1, int(guess == count), int(count == _BLIND_COUNT))


class Attack(NamedTuple):
    """The party whose messages an attack reads, and the function that plants and scores it."""

    party: str
    play: Callable[[Case], Score]


ATTACKS: Mapping[str, Attack] = {
    "published pair, for the mediator": Attack(PUBLIC, mediator_in_pair),
    "published pair, for the count": Attack(PUBLIC, count_in_pair),
    "tiny site in a pool": Attack(PUBLIC, partial(mediator_in_pair, own=30, others=2000)),
    "missing mediators, for the count": Attack(PUBLIC, count_without_mediator),
    "crude risk": Attack(PUBLIC, day_in_crude_risk),
    "peer's model": Attack(PEER, death_in_model),
    "lone dropout": Attack(COORDINATOR, dropout_in_model),
    "term scores": Attack(COORDINATOR, death_in_term_scores),
    "two attempts": Attack(COORDINATOR, death_between_attempts),
    "lost site": Attack(COORDINATOR, partial(death_between_attempts, is_lost=True)),
    "outlier": Attack(COORDINATOR, outlier_in_powers),
    "missing mediator, for the death": Attack(COORDINATOR, death_without_mediator),
    "case-cohort weights": Attack(COORDINATOR, count_in_sampling_weights),
    "one death for many": Attack(COORDINATOR, death_that_stands_for_many),
}


def planted_rows(cell: Cell, index: int, population: Frames) -> Iterator[dict[str, Any]]:
    """Give a row of scores for each attack, or none if no case can be planted in the study."""
    for name, attack in ATTACKS.items() if can_plant(cell, population) else ():
        case = Case(cell, index, population, name)
        score = attack.play(case)
        head = {"party": attack.party, "site": case.site, "patients": len(case.rows)}
        yield head | {"reader": name} | score._asdict()
