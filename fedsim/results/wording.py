"""How results are put into words, in the terminal and the report alike."""

from collections.abc import Collection

from estimators.estimand.effects import COUNTERFACTUALS
from estimators.methods.catalogue import ESTIMATORS
from fedsim.formatting import (
    interval,
    number,
    percent,
)
from fedsim.results.contents.event import EventEntry, ProportionMediated
from fedsim.results.contents.whole import MediationContents
from fedsim.tables.labels import fold

EFFECT_TITLES = {
    "nie1": "Indirect, if treated",
    "nie0": "Indirect, if untreated",
    "nde1": "Direct, mediator as if treated",
    "nde0": "Direct, mediator as if untreated",
    "total": "Total",
    "nie1_first": "Through the first mediator, if treated",
    "nie1_second": "Through the later mediator alone, if treated",
    "nie0_first": "Through the first mediator, if untreated",
    "nie0_second": "Through the later mediator alone, if untreated",
}
_NOTABLE_SEED = 0.15  # standard errors: that adds about 1% to the error of an estimate
SERIOUS = "Warnings that can change the answer"
NOT_INFORMATIVE = "not informative, because the total effect is compatible with zero"


def component(name: str) -> str:
    return name.replace("_x_", " × ").replace("_", " ")


def theta_label(name: str) -> str:
    arms = ("untreated", "treated")
    counterfactual = COUNTERFACTUALS[name]
    drawn = " then ".join(arms[arm] for arm in counterfactual.mediator_arms)
    return f"{arms[counterfactual.treatment].capitalize()}, mediator as if {drawn}"


def estimator_title(name: str) -> str:
    """A plug-in protocol stands under its own name."""
    return ESTIMATORS[name].title if name in ESTIMATORS else name


def leading_estimator(present: Collection[str]) -> str:
    return min(present, key=lambda name: ESTIMATORS[name].preference if name in ESTIMATORS else 0)


def leading(contents: MediationContents) -> tuple[str, str]:
    """The estimator and the effect that a summary leads with."""
    estimator = leading_estimator(contents.estimators)
    return estimator, next(e for e in EFFECT_TITLES if e in contents.estimators[estimator].effects)


def name_of(contents: MediationContents, column: str) -> str:
    """A column as the study would have it called."""
    names = contents.terms.variables.names
    return next((name for key, name in names.items() if fold(key) == fold(column)), column)


def mediator_names(contents: MediationContents) -> str:
    columns = contents.terms.variables.measured(confounders=False)
    return ", ".join(dict.fromkeys(name_of(contents, column) for column in columns))


def treatment_name(contents: MediationContents) -> str:
    variables = contents.terms.variables
    name = name_of(contents, variables.treatment)
    unnamed = name == variables.treatment and variables.treated is not None
    return f"{name} = {variables.treated}" if unnamed else name


def moment(contents: MediationContents, time: float) -> str:
    """Such as "6 months", or without a unit "time 6"."""
    unit = time_unit(contents)
    return f"{time:g} {unit.removesuffix('s') if time == 1 else unit}" if unit else f"time {time:g}"


def time_unit(contents: MediationContents) -> str:
    study = contents.terms
    return study.followup.unit or ("days" if study.variables.end_date else "")


def outcome_name(contents: MediationContents) -> str:
    column = contents.terms.variables.event
    event = name_of(contents, column)
    if contents.is_competing:
        return "the risk of the competing event"
    if contents.scale == "risk":
        return f"the risk of {event if event != column else 'the event'}"
    return f"the chance of avoiding {event}" if event != column else "survival"


def what_effects_are(contents: MediationContents) -> str:
    """Their scale, time and direction, as a clause."""
    when = moment(contents, contents.horizon)
    if contents.scale == "risk":
        return f"differences in {outcome_name(contents)} by {when}; above zero is more risk"
    return f"differences in survival probability at {when}; above zero is better survival"


def population(contents: MediationContents) -> str:
    """The target; and after a landmark, which of its patients."""
    followup = contents.terms.followup
    if followup.landmark is None or followup.early_events == "include":
        return contents.target
    landmark = moment(contents, followup.landmark)
    return f"{contents.target}, among those still followed after the landmark at {landmark}"


def everyone(contents: MediationContents) -> str:
    return "the whole cohort" if contents.is_one_cohort else "the whole target"


def answer(contents: MediationContents) -> list[str]:
    """The result in plain sentences."""
    estimator, effect = leading(contents)
    entry = contents.estimators[estimator]
    mediators = mediator_names(contents)

    def points(name: str, event: EventEntry = contents) -> str:
        value = event.estimators[estimator].effects[name]
        return (
            f"{'+' * (value.estimate > 0)}{number(100 * value.estimate)} percentage points "
            f"({percent(contents.level)} interval {interval(value.ci, 100)})"
        )

    route = (
        f"through {mediators}"
        if effect in ("nie1", "nie0")
        else f"({EFFECT_TITLES[effect].lower()} effect)"
    )
    when = moment(contents, contents.horizon)
    change = f"changes {outcome_name(contents)}"
    clause = f"{treatment_name(contents)} {change}"
    by_then = time_unit(contents) or contents.scale == "risk"
    clause = f"by {when}, {clause}" if by_then else f"{clause} past {when}"
    sentences = [
        f"In {population(contents)}, {clause} "
        f"by {points(effect)} {route}, as estimated by {estimator_title(estimator)}."
    ]
    low, high = entry.effects[effect].ci
    if low <= 0 <= high:
        sentences.append("This is compatible with no effect.")
    seed_se = entry.effects[effect].seed_se
    se = entry.effects[effect].se
    if seed_se and seed_se > _NOTABLE_SEED * se:
        sentences.append(f"Another seed would move it by about {seed_se / se:.1f} standard errors.")
    if proportion := entry.proportion_mediated.get(effect):
        sentences.append(f"The total effect is {points('total')}.")
        sentences.append(f"The proportion mediated is {proportion_text(proportion)}.")
    if competing := contents.competing:
        in_total = f", and by {points('total', competing)} in total" if proportion else ""
        sentences.append(
            f"The risk of the competing event changes by {points(effect, competing)} "
            f"{route}{in_total}."
        )
    left_out = {row.site for row in contents.left_out} | set(contents.lost_sites)
    if left_out and contents.serious_warnings is None:
        sentences.append(f"Sources left out of a role: {len(left_out)}; see the warnings.")
    return sentences


def proportion_text(proportion: ProportionMediated) -> str:
    if proportion.estimate is None or proportion.ci is None:
        return NOT_INFORMATIVE
    low, high = (number(100 * limit) for limit in proportion.ci)
    reversed_sign = ", negative because the two effects pull opposite ways" * (
        proportion.estimate < 0
    )
    return f"{number(100 * proportion.estimate)}% ({low}% to {high}%){reversed_sign}"


def what_parts_are(contents: MediationContents) -> str:
    """What the order of the mediators means."""
    estimator, effect = leading(contents)
    return (
        f"These parts add up to {effect} ({estimator_title(estimator)}). They take the mediators "
        "in this order, as cause before effect: each part runs through its mediator and on through "
        "later ones, but not through earlier ones. Another order would give other parts."
    )
