"""What the presets mean, and how a study's learners change them."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from estimators.learners.base import Learner
from estimators.learners.external import Boosting, Custom, Forest, HonestForest
from estimators.learners.glm import SPLINES, WEAK_PENALTY, Glm
from estimators.learners.selection import Selection
from estimators.learners.stepwise import Stepwise
from estimators.recipe import EFFICIENT, PARAMETRIC, Recipe
from fedsim.errors import InputError
from fedsim.shipping import import_object, ship
from fedsim.study.schema import Learners, LearnerSpec, Study

_LARGE_SITE = 5000
"""From this size two folds do. Below it they add variance that the influence function misses."""

_KINDS = tuple(Learners.model_fields)
_BUILT_IN: dict[str, Any] = {
    "glm": Glm(),
    "ridge": Glm(WEAK_PENALTY),
    "splines": SPLINES,
    "stepwise": Stepwise(),
    "boosting": Boosting(),
    "forest": Forest(),
    "honest_forest": HonestForest(),
    "choice": Selection((Glm(None), SPLINES, Boosting())),
    "stack": Selection((Glm(None), SPLINES, Boosting()), stack=True),
}


def _every(learner: Learner, **others: Learner) -> dict[str, Learner]:
    return dict.fromkeys(_KINDS, learner) | others


_TEXTBOOK = Recipe((), _every(Glm()), 2)
_GUARDED = replace(
    _TEXTBOOK,
    learners=_every(Glm(WEAK_PENALTY), nested=Glm()),
    stratified=False,
    truncate=True,
    normalize=True,
)
_PRESETS = {  # for the parametric estimators, then for one-step and TMLE
    "textbook": (_TEXTBOOK, _TEXTBOOK),
    "forest": (
        _TEXTBOOK,
        replace(
            _TEXTBOOK,
            learners=_every(Glm(1.0), hazard=Forest(), censoring=Forest(), nested=HonestForest()),
            truncate=True,
        ),
    ),
    "auto": (
        _GUARDED,
        replace(
            _GUARDED,
            learners=_every(Stepwise(), membership=SPLINES),
            folds=5,
            weighted_targeting=True,
        ),
    ),
}


def chosen_learners(study: Study) -> dict[str, Learner]:
    """The learners that a study names, checked and ready to send."""
    chosen = {kind: _build(spec) for kind, spec in study.learners if spec is not None}
    if not isinstance(chosen.get("membership", SPLINES), Glm):
        raise InputError(
            "`learners.membership` is fitted across sites, so it must be glm, ridge or splines."
        )
    return chosen


def build_recipes(
    study: Study, chosen: dict[str, Learner], binary_mediator: bool, smallest_source: int
) -> tuple[Recipe, ...]:
    """One recipe for the parametric estimators, and one for each split of the other two."""
    analysis = study.analysis
    parametric, efficient = (
        replace(
            preset,
            stages=study.stages,
            truncate=preset.truncate if analysis.truncate is None else analysis.truncate,
            printed_ipcw=analysis.ipcw == "printed" and "ipcw" in analysis.estimators,
        )
        for preset in _PRESETS[analysis.preset]
    )
    fixed = {k: v for k, v in chosen.items() if isinstance(v, Glm) and v.is_parametric}
    if "nested" in fixed:
        fixed["nested"] = replace(fixed["nested"], penalty=0.0)
    parametric = replace(parametric, learners={**parametric.learners, **fixed})
    density = binary_mediator and "nested" not in chosen
    efficient = replace(
        efficient,
        learners={**efficient.learners, **chosen},
        folds=analysis.folds or min(efficient.folds, 2 if smallest_source >= _LARGE_SITE else 5),
        density=density and (analysis.preset == "auto" or "mediator" in chosen),
    )
    if "mediator" in chosen and not efficient.density:
        raise InputError(
            "`learners.mediator` models one binary mediator, in place of `learners.nested`. "
            "Keep one of the two; with other mediators keep `nested`."
        )
    if analysis.repeats > 1 and efficient.folds == 1:
        raise InputError(
            "`analysis.repeats` needs folds to repeat: set `analysis.folds` to 2 or more."
        )
    if study.federation.protocol == "oneshot":
        return (replace(efficient, estimators=("oneshot",)),)
    asked = tuple(name for name in PARAMETRIC + EFFICIENT if name in analysis.estimators)
    if parametric == efficient:
        return (replace(parametric, estimators=asked),)
    recipes = [replace(parametric, estimators=tuple(e for e in asked if e in PARAMETRIC))]
    efficient = replace(efficient, estimators=tuple(e for e in asked if e in EFFICIENT))
    recipes += [replace(efficient, split=split) for split in range(analysis.repeats)]
    return tuple(recipe for recipe in recipes if recipe.estimators)


def _build(spec: LearnerSpec) -> Learner:
    if spec.kind == "custom":
        return _custom(spec)
    default = _BUILT_IN[spec.kind]
    options = {name: value for name, value in spec if value is not None and name != "kind"}
    allowed = {field.name for field in fields(default)} & set(LearnerSpec.model_fields)
    allowed -= {"glm": {"max_terms"}, "ridge": {"max_terms"}, "splines": {"interactions"}}.get(
        spec.kind, set()
    )
    for name in options.keys() - allowed:
        raise InputError(
            f"The {spec.kind} learner has no `{name}`. Its options: {', '.join(sorted(allowed))}."
        )
    if spec.penalty == "auto":
        options["penalty"] = None
    if spec.candidates:
        options["candidates"] = tuple(map(_build, spec.candidates))
    return replace(default, **options)


def _custom(spec: LearnerSpec) -> Custom:
    estimator = spec.instance
    if estimator is None:
        if spec.estimator is None:
            raise InputError('A custom learner needs `estimator = "package.module:Class"`.')
        try:
            estimator = import_object(spec.estimator, Path.cwd())(**(spec.params or {}))
        except TypeError as error:
            raise InputError(f"Cannot make '{spec.estimator}': {error}. Check `params`.") from None
    return Custom(type(estimator).__name__, ship(estimator))
