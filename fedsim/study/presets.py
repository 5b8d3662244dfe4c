"""What the presets mean, and how a study's learners change them."""

from dataclasses import replace

from estimators.learners.base import Learner
from estimators.learners.forests import Forest, HonestForest
from estimators.learners.glm import SPLINES, WEAK_PENALTY, Glm
from estimators.learners.stepwise import Stepwise
from estimators.methods.catalogue import FULL_PROTOCOL
from estimators.methods.ipcw import Ipcw
from estimators.methods.oneshot import OneShot
from estimators.specification import Specification
from fedsim.errors import InputError
from fedsim.study.schema import Learners, Study

_LARGE_SITE = 5000
"""From this size two folds do. Below it they add variance that the influence function misses."""

_KINDS = tuple(Learners.model_fields)


def _every(learner: Learner, **others: Learner) -> dict[str, Learner]:
    return dict.fromkeys(_KINDS, learner) | others


_TEXTBOOK = Specification((), _every(Glm()), 2)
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


def build_specifications(
    study: Study, chosen: dict[str, Learner], binary_mediator: bool, smallest_source: int
) -> tuple[Specification, ...]:
    """One for the parametric estimators, and one for each split of the other two."""
    analysis = study.analysis
    parametric, efficient = (
        replace(
            preset,
            stages=len(study.suppliers),
            truncate=preset.truncate if analysis.truncate is None else analysis.truncate,
            censoring_at_horizon=analysis.ipcw == "printed" and Ipcw.name in analysis.estimators,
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
        mediator_density=density and (analysis.preset == "auto" or "mediator" in chosen),
    )
    if "mediator" in chosen and not efficient.mediator_density:
        raise InputError(
            "`learners.mediator` models one binary mediator, in place of `learners.nested`. "
            "Keep one of the two; with other mediators keep `nested`."
        )
    if analysis.repeats > 1 and efficient.folds == 1:
        raise InputError(
            "`analysis.repeats` needs folds to repeat: set `analysis.folds` to 2 or more."
        )
    if study.federation.protocol == "oneshot":
        return (replace(efficient, estimators=(OneShot(),)),)
    asked = tuple(each for each in FULL_PROTOCOL if each.name in analysis.estimators)
    if parametric == efficient:
        return (replace(parametric, estimators=asked),)
    specs = [replace(parametric, estimators=tuple(each for each in asked if each.parametric))]
    efficient = replace(efficient, estimators=tuple(each for each in asked if not each.parametric))
    specs += [replace(efficient, split=split) for split in range(analysis.repeats)]
    used = (spec for spec in specs if spec.estimators)
    return tuple(replace(spec, number=number) for number, spec in enumerate(used))
