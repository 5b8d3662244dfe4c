"""The analyses by which a mutant is seen to change a result. No test uses their data."""

from dataclasses import replace

from fedsim.api import analyze_deployment, deployment_from

from tests.sweep.studies import build

_ONE = {"effects": "nie1"}
PROBES = [
    {},
    {"size": "2000", "mediator": "continuous", **_ONE},
    {"estimators": "all", "missed": True, **_ONE},
    {
        "preset": "textbook",
        "estimators": "all",
        "mediator": "multiple",
        "ipcw": "printed",
        "grid": "earlier",
        **_ONE,
    },
    {
        "preset": "textbook",
        "estimators": "all",
        "pooling": "both",
        "course": "later",
        "effects": "path",
    },
    {"competing": True, "estimators": "all", **_ONE},
    {"course": "early", "scale": "risk", "probability": "number", **_ONE},
    {"course": "visits_z", "competing": True, "missed": True, "estimators": "all", **_ONE},
    {"course": "visits", "history": "last_visit", "pooling": "outcome", **_ONE},
    {"holes": "some", "subgroups": True, "curves": False, **_ONE},
    {"borrow": True, "estimators": "all", "curves": False, **_ONE},
    {"sites": 12, "curves": False},
    {"sites": 6, "size": "mixed", "weights": "size", "mediator": "continuous", **_ONE},
    {"roles": "split", "sites": 6, "weights": "table", "curves": False, **_ONE},
    {"repeats": 2, "folds": 2, "learners": "stack", "sites": 3, **_ONE},
    {"preset": "forest", "sites": 3, **_ONE},
    {"learners": "boosting", "folds": 1, "sites": 2, **_ONE},
    {"learners": "sklearn", "folds": 1, "sites": 2, **_ONE},
    {"oneshot": True, "size": "2000", "mediator": "continuous", **_ONE},
    {"epsilon": 8, "size": "2000", "sites": 3},
    {"epsilon": 8, "size": "2000", "sites": 3, "mediator": "multiple", "holes": "some"},
]


def probe(number):
    """What a result holds, but for its costs and its versions. Any noise is seeded."""
    case = build(PROBES[number], [99, number])
    deployment = deployment_from(case.tables, case.study, {})
    deployment = replace(deployment, job=replace(deployment.job, simulated=True))
    document = analyze_deployment(deployment, None, False, None).document
    return {
        key: document.get(key)
        for key in ("estimators", "competing", "subgroups", "serious_warnings")
    }
