"""How results are put into words, in the terminal and the report alike."""

import re
from collections.abc import Collection

from estimators.estimand.effects import ARM_NAMES, COUNTERFACTUALS
from estimators.methods.catalogue import ESTIMATORS
from fedsim.formatting import (
    interval,
    listing,
    number,
    percent,
    points,
)
from fedsim.results.contents.event import EventEntry, ProportionMediated
from fedsim.results.contents.whole import MediationContents
from fedsim.tables.labels import fold, label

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
_UNIT_IN_NAME = re.compile(r"(?<![a-z])(hour|day|week|month|year)s?(?![a-z])")
_PLAIN_EVENT = re.compile(r"^(event|status|outcome|os)$|die[ds]|dea(d|th)|dth|mort|cnsr|cens")
SERIOUS = "Warnings that can change the answer"
NOT_INFORMATIVE = "not informative, because the total effect is compatible with zero"


def component(name: str) -> str:
    return name.replace("_x_", " × ").replace("_", " ")


def theta_label(name: str) -> str:
    counterfactual = COUNTERFACTUALS[name]
    drawn = " then ".join(ARM_NAMES[arm] for arm in counterfactual.mediator_arms)
    return f"{ARM_NAMES[counterfactual.treatment].capitalize()}, mediator as if {drawn}"


def event_name(contents: MediationContents) -> str:
    column = contents.terms.variables.event
    return "the competing event" if contents.is_competing else name_of(contents, column)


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


def with_names(contents: MediationContents, text: str) -> str:
    """A model's term, such as "charlson=2 × age", with its columns as the study calls them."""
    names = {fold(column): name for column, name in contents.terms.variables.names.items()}
    if not names:
        return text
    columns = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = rf"(?:^|(?<=× )|(?<= in ))({columns})(?=$|=| ×)"
    return re.sub(pattern, lambda found: names[fold(found[1])], text, flags=re.IGNORECASE)


def mediator_names(contents: MediationContents) -> str:
    columns = contents.terms.variables.measured(confounders=False)
    return ", ".join(dict.fromkeys(name_of(contents, column) for column in columns))


def treatment_name(contents: MediationContents) -> str:
    """An arm whose label is a word speaks for itself; a code needs its column."""
    variables = contents.terms.variables
    name = name_of(contents, variables.treatment)
    if name != variables.treatment or variables.treated is None:
        return name
    is_word = sum(map(str.isalpha, label(variables.treated))) > 2
    arm = variables.treated if is_word else f"{name} = {variables.treated}"
    return arm if variables.control is None else f"{arm} (against {variables.control})"


def moment(contents: MediationContents, time: float) -> str:
    """Such as "6 months"; or without a unit by the time column's name, such as "futime 6"."""
    if unit := time_unit(contents):
        return f"{time:g} {unit.removesuffix('s') if time == 1 else unit}"
    return f"{_time_name(contents)} {time:g}"


def time_unit(contents: MediationContents) -> str:
    """The study's; or that of dates; or one that the time column's name gives."""
    study = contents.terms
    if study.followup.unit or study.variables.end_date:
        return study.followup.unit or "days"
    named = _UNIT_IN_NAME.findall(fold(_time_name(contents)))
    return f"{named[0]}s" if len(named) == 1 else ""


def time_axis(contents: MediationContents) -> str:
    return f"Time, in {unit_in_words(contents)}"


def unit_in_words(contents: MediationContents) -> str:
    return time_unit(contents) or f"the unit of '{_time_name(contents)}'"


def _time_name(contents: MediationContents) -> str:
    return name_of(contents, contents.terms.variables.time or "time")


def target_name(contents: MediationContents) -> str:
    """A site that is called by a number is said to be one."""
    if contents.target != listing(contents.targets) or any(
        map(str.isalpha, "".join(contents.targets))
    ):
        return contents.target
    return f"site{'s' * (len(contents.targets) > 1)} {contents.target}"


def outcome_name(contents: MediationContents) -> str:
    """Plain "survival" is kept for death, and for an event whose column says nothing."""
    column = contents.terms.variables.event
    event = name_of(contents, column)
    is_plain = event == column and _PLAIN_EVENT.search(fold(column)) is not None
    if contents.is_competing:
        return "the risk of the competing event"
    if contents.scale == "risk":
        return f"the risk of {'the event' if is_plain else event}"
    if event != column:
        return "survival" if fold(event) == "death" else f"the chance of avoiding {event}"
    return "survival" if is_plain else f"survival free of {column}"


def what_effects_are(contents: MediationContents) -> str:
    """Their scale, time and direction, as a clause."""
    when = moment(contents, contents.horizon)
    if contents.scale == "risk":
        what, more = f"{outcome_name(contents)} by {when}", "more risk"
    else:
        what, more = f"{outcome_name(contents)} at {when}", "better"
    return f"differences in {what}, in percentage points; above zero is {more}"


def population(contents: MediationContents) -> str:
    """The target; and after a landmark, which of its patients."""
    followup = contents.terms.followup
    if followup.landmark is None or followup.early_events == "include":
        return target_name(contents)
    landmark = moment(contents, followup.landmark)
    return f"{target_name(contents)}, among those still followed after the landmark at {landmark}"


def everyone(contents: MediationContents) -> str:
    return "the whole cohort" if contents.is_one_cohort else "the whole target"


def answer(contents: MediationContents) -> list[str]:
    """The result in plain sentences."""
    estimator, effect = leading(contents)
    entry = contents.estimators[estimator]
    mediators = mediator_names(contents)

    def change_in(name: str, event: EventEntry = contents) -> str:
        value = event.estimators[estimator].effects[name]
        return (
            f"{'+' * (value.estimate > 0)}{points(value.estimate)} percentage points "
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
        f"by {change_in(effect)} {route}, as estimated by {estimator_title(estimator)}."
    ]
    low, high = entry.effects[effect].ci
    if low <= 0 <= high:
        sentences.append("This is compatible with no effect.")
    seed_se = entry.effects[effect].seed_se
    se = entry.effects[effect].se
    if seed_se and seed_se > _NOTABLE_SEED * se:
        sentences.append(f"Another seed would move it by about {seed_se / se:.1f} standard errors.")
    if proportion := entry.proportion_mediated.get(effect):
        sentences.append(f"The total effect is {change_in('total')}.")
        sentences.append(f"The proportion mediated is {proportion_text(proportion)}.")
    if competing := contents.competing:
        in_total = f", and by {change_in('total', competing)} in total" if proportion else ""
        sentences.append(
            f"The risk of the competing event changes by {change_in(effect, competing)} "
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
