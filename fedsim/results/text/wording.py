"""How results are put into words, in the terminal and the report alike."""

from collections.abc import Collection, Sequence

from estimators.estimand.effects import COUNTERFACTUALS
from estimators.methods.catalogue import ESTIMATORS
from fedsim.formatting import (
    interval,
    number,
    percent,
)
from fedsim.results.document.effects import Plain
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
_NOTABLE_SEED = 0.15  # standard errors
SERIOUS = "Warnings that can change the answer"
NOT_INFORMATIVE = "not informative, because the total effect is compatible with zero"


def component(name: str) -> str:
    return name.replace("_x_", " × ").replace("_", " ")


def theta_label(name: str) -> str:
    arms, counterfactual = ("untreated", "treated"), COUNTERFACTUALS[name]
    drawn = " then ".join(arms[arm] for arm in counterfactual.mediator_arms)
    return f"{arms[counterfactual.treatment].capitalize()}, mediator as if {drawn}"


def estimator_title(name: str) -> str:
    """A plug-in protocol stands under its own name."""
    return ESTIMATORS[name].title if name in ESTIMATORS else name


def leading_estimator(present: Collection[str]) -> str:
    return min(present, key=lambda name: ESTIMATORS[name].preference if name in ESTIMATORS else 0)


def leading(document: Plain) -> tuple[str, str]:
    """The estimator and the effect that a summary leads with."""
    estimator = leading_estimator(document["estimators"])
    return estimator, next(
        e for e in EFFECT_TITLES if e in document["estimators"][estimator]["effects"]
    )


def name_of(document: Plain, column: str) -> str:
    """A column as the study would have it called."""
    names = document["study"]["variables"].get("names", {})
    return next((name for key, name in names.items() if fold(key) == fold(column)), column)


def measured_columns(
    variables: Plain, kinds: Sequence[str] = ("confounders", "mediators")
) -> list[str]:
    """What is measured after treatment, in its order."""
    at_visits = [x for visit in variables.get("visits", ()) for kind in kinds for x in visit[kind]]
    return [*variables["mediators"], *variables["later_mediators"], *at_visits]


def mediator_names(document: Plain) -> str:
    columns = measured_columns(document["study"]["variables"], ["mediators"])
    return ", ".join(dict.fromkeys(name_of(document, column) for column in columns))


def scale(document: Plain) -> str:
    """ "survival" or "risk". The first release had only the former."""
    return document.get("scale", "survival")


def of_competing(document: Plain) -> Plain:
    """The same result, with the competing event in place of that of interest."""
    rest = {key: value for key, value in document.items() if key != "competing"}
    return rest | document["competing"] | {"is_competing": True}


def treatment_name(document: Plain) -> str:
    variables = document["study"]["variables"]
    name = name_of(document, variables["treatment"])
    unnamed = name == variables["treatment"] and "treated" in variables
    return f"{name} = {variables['treated']}" if unnamed else name


def moment(document: Plain, time: float) -> str:
    """Such as "6 months", or without a unit "time 6"."""
    unit = time_unit(document)
    return f"{time:g} {unit.removesuffix('s') if time == 1 else unit}" if unit else f"time {time:g}"


def time_unit(document: Plain) -> str:
    study = document["study"]
    return study["followup"].get("unit", "days" if "end_date" in study["variables"] else "")


def outcome_name(document: Plain) -> str:
    column = document["study"]["variables"]["event"]
    event = name_of(document, column)
    if document.get("is_competing"):
        return "the risk of the competing event"
    if scale(document) == "risk":
        return f"the risk of {event if event != column else 'the event'}"
    return f"the chance of avoiding {event}" if event != column else "survival"


def what_effects_are(document: Plain) -> str:
    """Their scale, time and direction, as a clause."""
    when = moment(document, document["horizon"])
    if scale(document) == "risk":
        return f"differences in {outcome_name(document)} by {when}; above zero is more risk"
    return f"differences in survival probability at {when}; above zero is better survival"


def population(document: Plain) -> str:
    """The target; and after a landmark, which of its patients."""
    followup = document["study"]["followup"]
    if "landmark" not in followup or followup.get("early_events") == "include":
        return document["target"]
    landmark = moment(document, followup["landmark"])
    return f"{document['target']}, among those still followed after the landmark at {landmark}"


def split_warnings(document: Plain) -> tuple[list[str], list[str]]:
    """Those that can change the answer, and the rest. The first release did not rank them."""
    count = document.get("serious_warnings", 0)
    return document["warnings"][:count], document["warnings"][count:]


def answer(document: Plain) -> list[str]:
    """The result in plain sentences."""
    estimator, effect = leading(document)
    entry, mediators = document["estimators"][estimator], mediator_names(document)

    def points(name: str, event: Plain = document) -> str:
        value = event["estimators"][estimator]["effects"][name]
        return (
            f"{'+' * (value['estimate'] > 0)}{number(100 * value['estimate'])} percentage points "
            f"({percent(document['level'])} interval {interval(value['ci'], 100)})"
        )

    route = (
        f"through {mediators}"
        if effect in ("nie1", "nie0")
        else f"({EFFECT_TITLES[effect].lower()} effect)"
    )
    when, change = moment(document, document["horizon"]), f"changes {outcome_name(document)}"
    clause = f"{treatment_name(document)} {change}"
    by_then = time_unit(document) or scale(document) == "risk"
    clause = f"by {when}, {clause}" if by_then else f"{clause} past {when}"
    sentences = [
        f"In {population(document)}, {clause} "
        f"by {points(effect)} {route}, as estimated by {estimator_title(estimator)}."
    ]
    low, high = entry["effects"][effect]["ci"]
    if low <= 0 <= high:
        sentences.append("This is compatible with no effect.")
    seed_se, se = entry["effects"][effect].get("seed_se"), entry["effects"][effect]["se"]
    if seed_se and seed_se > _NOTABLE_SEED * se:
        sentences.append(f"Another seed would move it by about {seed_se / se:.1f} standard errors.")
    if proportion := entry.get("proportion_mediated", {}).get(effect):
        sentences.append(f"The total effect is {points('total')}.")
        sentences.append(f"The proportion mediated is {proportion_text(proportion)}.")
    if competing := document.get("competing"):
        in_total = f", and by {points('total', competing)} in total" if proportion else ""
        sentences.append(
            f"The risk of the competing event changes by {points(effect, competing)} "
            f"{route}{in_total}."
        )
    left_out = {row["site"] for row in document["left_out"]} | set(document["lost_sites"])
    if left_out and "serious_warnings" not in document:
        sentences.append(f"Sources left out of a role: {len(left_out)}; see the warnings.")
    return sentences


def proportion_text(proportion: Plain) -> str:
    if not proportion["informative"]:
        return NOT_INFORMATIVE
    low, high = (number(100 * limit) for limit in proportion["ci"])
    reversed_sign = ", negative because the two effects pull opposite ways" * (
        proportion["estimate"] < 0
    )
    return f"{number(100 * proportion['estimate'])}% ({low}% to {high}%){reversed_sign}"
