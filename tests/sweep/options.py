"""The options that are swept, which of them go together, and the cases that cover every pair."""

import random
from itertools import combinations

LEVELS = {  # the first level is the default
    "sites": [4, 2, 3, 6, 12],
    "size": ["300", "2000", "100", "mixed", "tiny"],
    "target": [  # a twin's rows are also those of a source
        *("covariates", "full", "twin", "source", "two", "all", "cohort"),
    ],
    "rows": ["wide", "filtered", "long"],
    "sampling": [False, True],
    "by_mediator": [False, True],
    "missing_mediators": [None, "by_outcome", "by_history"],
    "mediator": ["binary", "continuous", "categorical", "multiple"],
    "course": [
        *("plain", "landmark", "early", "later", "later_early"),
        *("visits", "visits_z", "visits0_z"),
    ],
    "competing": [False, True],
    "missed": [False, True, "by_outcome"],
    "holes": [None, "some", "column"],
    "covariates": ["cat", "none", "num", "absent"],
    "roles": ["all", "split", "no_outcome"],
    "grid": ["full", "earlier", "one"],
    "preset": ["auto", "textbook", "forest"],
    "estimators": [None, "all", "gformula", "weighting", "tmle"],
    "effects": [None, "nie1", "total", "nde0+nie0", "path"],
    "scale": [None, "risk"],
    "subgroups": [False, True],
    "history": [None, "last_visit"],
    "pooling": [None, "outcome", "mediator", "both"],
    "borrow": [False, True],
    "weights": [None, "size", "table", "zero"],
    "probability": [None, "number", "table"],
    "folds": [None, 1, 2],
    "repeats": [1, 2],
    "small_sites": [None, "pool", "leave_out"],
    "blanks": [None, "impute", "flag"],
    "truncate": [None, True, False],
    "ipcw": [None, "printed"],
    "curves": [True, False],
    "bootstrap": [0, 10],
    "level": [None, 0.5],
    "learners": [None, "glm", "splines", "boosting", "stack", "sklearn", "mediator", "nested"],
    "optimizer": [None, "fedavg", "scaffold"],
    "max_rounds": [None, "tight", 40],
    "oneshot": [False, True],
    "secure": [True, False],
    "min_cell": [None, 1, 10],
    "epsilon": [None, 8],
    "network": [None, "lossy", "crash", "lost"],
}
DEFAULT = {option: levels[0] for option, levels in LEVELS.items()}
COSTLY = {
    *(("sites", 6), ("sites", 12), ("size", "2000"), ("size", "tiny"), ("bootstrap", 10)),
    *(("repeats", 2), ("folds", 2), ("preset", "forest"), ("learners", "stack")),
    *(("learners", "boosting"), ("optimizer", "fedavg"), ("optimizer", "scaffold")),
    *(("holes", "some"), ("holes", "column"), ("oneshot", True), ("epsilon", 8)),
}
"""Levels that are slow, or that rule out many others. A case takes them only where it must."""

WITH_VISITS = ("visits", "visits_z", "visits0_z")
FROM_TIME_ZERO = ("early", "later_early", *WITH_VISITS)
_ANY_BUT_DEFAULT = object()
_NOT_PRIVATE = (
    *("competing", "preset", "estimators", "subgroups", "history", "pooling", "borrow"),
    *("probability", "folds", "repeats", "small_sites", "blanks", "truncate", "ipcw"),
    *("bootstrap", "learners", "optimizer", "oneshot", "sampling", "by_mediator"),
    "missing_mediators",
)


def _set(*options):
    return [{option: _ANY_BUT_DEFAULT} for option in options]


def _each(first, others):
    return [first | other for other in others]


_RULED_OUT = [
    # The manual refuses these.
    *_each({"course": FROM_TIME_ZERO}, [{"estimators": ["weighting"]}, *_set("oneshot", "ipcw")]),
    *_each({"competing": [True]}, _set("ipcw", "oneshot")),
    *_each({"oneshot": [True]}, _set("pooling", "borrow", "subgroups")),
    *_each({"oneshot": [True]}, [{"course": ["later"]}, {"effects": ["path"]}]),
    *_each({"oneshot": [True]}, [{"small_sites": ["pool"]}, {"blanks": ["impute"]}]),
    {"effects": ["path"], "course": ["plain", "landmark", "early", *WITH_VISITS]},
    *_each({"bootstrap": [10]}, [*_set("max_rounds"), {"level": [None]}]),
    *_each({"repeats": [2]}, [{"folds": [1]}, {"folds": [None], "preset": ["textbook", "forest"]}]),
    *_each({"learners": ["mediator"]}, [*_set("mediator"), {"effects": ["path"]}]),
    {"learners": ["mediator"], "course": ["later", "later_early", *WITH_VISITS]},
    *_each({"epsilon": [8]}, [*_set(*_NOT_PRIVATE), {"course": ["later", *FROM_TIME_ZERO]}]),
    *_each({"epsilon": [8]}, [{"mediator": ["categorical"]}, {"network": ["lost"]}]),
    *_each({"epsilon": [8]}, [{"effects": ["path"]}, {"size": ["tiny", "100"]}]),
    {"epsilon": [8], "rows": ["long"]},
    *_each(
        {"oneshot": [True]},
        [*_set("sampling", "by_mediator"), {"missing_mediators": ["by_outcome"]}],
    ),
    *_each(
        {"by_mediator": [True]},
        [{"course": ["later", "later_early"]}, {"effects": ["total", "path"]}],
    ),
    {"by_mediator": [True], "learners": ["mediator"], "mediator": ["multiple"]},
    # These assume that a blank says nothing of the outcome.
    *_each(
        {"missed": ["by_outcome"]},
        [{"missing_mediators": ["by_history"]}, *_set("oneshot", "epsilon")],
    ),
    {"missed": ["by_outcome"], "missing_mediators": [None], "preset": ["textbook", "forest"]},
    # Follow-up ends with the grid, and the printed form needs it to go on.
    {"ipcw": ["printed"], "grid": ["full", "one"]},
    # The sweep's small forests name `learners.nested`.
    {"learners": ["mediator"], "preset": ["forest"]},
    # These leave nothing to apply an option to, or no source.
    {"covariates": ["none", "num"], "subgroups": [True]},
    *_each({"covariates": ["none"]}, _set("holes")),
    *_each({"sites": [2]}, [*_set("roles"), {"network": ["lost"]}, {"weights": ["zero"]}]),
    *_each(
        {"sites": [3], "roles": _ANY_BUT_DEFAULT}, [{"network": ["lost"]}, {"weights": ["zero"]}]
    ),
    {"size": ["tiny"], "sites": [2, 3, 4]},
    *_each(
        {"target": ["cohort"]}, [*_set("roles", "weights", "network"), {"probability": ["table"]}]
    ),
    *_each({"target": ["cohort"]}, [{"holes": ["column"]}, {"size": ["tiny"]}]),
    {"target": ["two"], "sites": [2], "network": ["lost"]},
    {"target": ["all"], "network": ["lost"]},
]


def allowed(options):
    """Whether some options can go together. Those that are not given rule nothing out."""

    def has(option, levels):
        if option not in options:
            return False
        if levels is _ANY_BUT_DEFAULT:
            return options[option] != DEFAULT[option]
        return options[option] in levels

    return not any(all(has(*each) for each in rule.items()) for rule in _RULED_OUT)


def changed(options):
    return {option: level for option, level in options.items() if level != DEFAULT[option]}


def pairs_in(options):
    return set(combinations([(option, options[option]) for option in LEVELS], 2))


def allowed_pairs():
    choices = [(option, level) for option, levels in LEVELS.items() for level in levels]
    pairs = combinations(choices, 2)
    return {(a, b) for a, b in pairs if a[0] != b[0] and allowed(dict([a, b]))}


def case_with(fixed, rng, wanted=frozenset()):
    """Fill in the other options: so as to cover the most `wanted` pairs, or else at random.

    It is None where no case has the fixed ones.
    """

    def merit(case, choice):
        is_default, is_costly = choice[1] == DEFAULT[choice[0]], choice in COSTLY
        if not wanted:
            odds = 1 if is_default else (0.08 if is_costly else 0.4) / (len(LEVELS[choice[0]]) - 1)
            return rng.random() ** (1 / odds)
        covered = sum((choice, each) in wanted or (each, choice) in wanted for each in case.items())
        return covered - 1.5 * is_costly + 0.4 * is_default + rng.random()

    for _ in range(30):
        case = dict(fixed)
        rest = [option for option in LEVELS if option not in fixed]
        rng.shuffle(rest)
        for option in rest:
            choices = [(option, x) for x in LEVELS[option] if allowed(case | {option: x})]
            if not choices:
                break
            case.update([max(choices, key=lambda choice: merit(case, choice))])
        else:
            return case
    return None


def random_cases(seed, count):
    rng = random.Random(seed)
    return [case_with({}, rng) for _ in range(count)]


def thin_cases(seed, count):
    """Those in which some site, pool or subgroup is likely to have too few patients."""
    rng = random.Random(seed)
    thinning = {
        "size": ["100", "mixed", "tiny"],
        "min_cell": [None, 10],
        "subgroups": [False, True],
    }
    return [
        case_with({key: rng.choice(x) for key, x in thinning.items()}, rng) for _ in range(count)
    ]
