"""From a study's `[learners]` to learners that can be sent to the sites."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

from estimators.learners.base import Learner
from estimators.learners.external import Boosting, ScikitLearner
from estimators.learners.forests import Forest, HonestForest
from estimators.learners.glm import SPLINES, WEAK_PENALTY, Glm
from estimators.learners.own import PluginLearner, ShippedLearner
from estimators.learners.rehearsal import failure_on_any_data
from estimators.learners.stepwise import Stepwise
from estimators.learners.super_learner import SuperLearner
from fedsim.errors import InputError
from fedsim.shipping import ship
from fedsim.study.schema import Study
from fedsim.study.specs import LearnerSpec

_BUILT_IN: dict[str, Any] = {
    "glm": Glm(),
    "ridge": Glm(WEAK_PENALTY),
    "splines": SPLINES,
    "stepwise": Stepwise(),
    "boosting": Boosting(),
    "forest": Forest(),
    "honest_forest": HonestForest(),
    "choice": SuperLearner((Glm(None), SPLINES, Boosting())),
    "stack": SuperLearner((Glm(None), SPLINES, Boosting()), stack=True),
}
_UNUSED_OPTIONS = {"glm": {"max_terms"}, "ridge": {"max_terms"}, "splines": {"interactions"}}


def chosen_learners(study: Study) -> dict[str, Learner]:
    """The learners that a study names, checked and ready to send."""
    chosen = {kind: _build(spec) for kind, spec in study.learners if spec is not None}
    if not isinstance(chosen.get("membership", SPLINES), Glm):
        raise InputError(
            "`learners.membership` is fitted across sites, so it must be glm, ridge or splines."
        )
    return chosen


def rehearse_learners(study: Study) -> None:
    """Refuse a scikit-learn-compatible estimator whose parameters no data could suit."""
    for kind, spec in study.learners:
        for each in _estimators_with_parameters(spec):
            if failure := _rehearsed(_build(each), binary=kind != "nested"):
                raise InputError(
                    f"`learners.{kind}`: {type(each.instance).__name__} fails on made-up rows, "
                    f"before any patient's: {failure.rstrip('.')}. Check its parameters."
                )


# The cells of an experiment share learners.
_rehearsed: Callable[..., str | None] = lru_cache(maxsize=32)(failure_on_any_data)


def _estimators_with_parameters(spec: LearnerSpec | None) -> Iterator[LearnerSpec]:
    if spec is None:
        return
    for candidate in spec.candidates or ():
        yield from _estimators_with_parameters(candidate)
    has_parameters = bool(getattr(spec.instance, "__dict__", None))
    if has_parameters and not isinstance(spec.instance, PluginLearner):
        yield spec


def _build(spec: LearnerSpec) -> Learner:
    if spec.kind == "custom":
        kind = ShippedLearner if isinstance(spec.instance, PluginLearner) else ScikitLearner
        return kind(type(spec.instance).__name__, ship(spec.instance))
    default = _BUILT_IN[spec.kind]
    options = {name: value for name, value in spec if value is not None and name != "kind"}
    allowed = {field.name for field in fields(default)} & set(LearnerSpec.model_fields)
    allowed -= _UNUSED_OPTIONS.get(spec.kind, set())
    for name in options.keys() - allowed:
        raise InputError(
            f"The {spec.kind} learner has no `{name}`. Its options: {', '.join(sorted(allowed))}."
        )
    if spec.penalty == "auto":
        options["penalty"] = None
    if spec.candidates:
        options["candidates"] = tuple(map(_build, spec.candidates))
    return replace(default, **options)
