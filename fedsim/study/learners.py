"""From a study's `[learners]` to learners that can be sent to the sites."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

from estimators.learners.base import Learner
from estimators.learners.external import Boosting, EconmlForest, ScikitLearner
from estimators.learners.forests import Forest, HonestForest
from estimators.learners.glm import SPLINES, Glm
from estimators.learners.own import PluginLearner, ShippedLearner
from estimators.learners.rehearsal import failure_on_any_data
from estimators.learners.stepwise import Stepwise
from estimators.learners.super_learner import SuperLearner
from estimators.models.newton import WEAK_PENALTY
from fedsim.errors import InputError
from fedsim.study.schema import Study
from fedsim.study.specs import LearnerSpec
from fedsim.usercode.shipping import ship

_BUILT_IN: dict[str, Any] = {
    "glm": Glm(),
    "ridge": Glm(WEAK_PENALTY),
    "splines": SPLINES,
    "stepwise": Stepwise(),
    "boosting": Boosting(),
    "forest": Forest(),
    "honest_forest": HonestForest(),
    "econml_forest": EconmlForest(),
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
        for estimator in _estimators(spec):
            if failure := _failure_from_parameters(estimator, binary=kind != "nested"):
                raise InputError(
                    f"`learners.{kind}`: {type(estimator).__name__} fails on made-up rows, before "
                    f"any patient's: {failure.rstrip('.')}. Check its parameters."
                )


def _estimators(spec: LearnerSpec | None) -> Iterator[Any]:
    for each in spec.with_candidates() if spec else ():
        if each.instance is not None and not isinstance(each.instance, PluginLearner):
            yield each.instance


def _failure_from_parameters(estimator: Any, binary: bool) -> str | None:
    """One that the same class does not have with its defaults."""
    name = type(estimator).__name__
    given = ScikitLearner(name, ship(estimator))
    default = None
    with suppress(TypeError):  # it has no defaults
        default = ScikitLearner(name, ship(type(estimator)()))
    failure = None if given == default else _rehearsed(given, binary)
    return None if failure and default and _rehearsed(default, binary) == failure else failure


_rehearsed = lru_cache(maxsize=32)(failure_on_any_data)  # the cells of an experiment share learners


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
