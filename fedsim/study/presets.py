"""What the presets mean, and how a study's learners change them."""

from dataclasses import replace
from typing import NamedTuple

from estimators.learners.base import Learner
from estimators.learners.forests import Forest, HonestForest
from estimators.learners.glm import SPARING_SPLINES, Glm
from estimators.learners.stepwise import Stepwise
from estimators.methods.catalogue import FULL_PROTOCOL
from estimators.methods.ipcw import Ipcw
from estimators.methods.oneshot import OneShot
from estimators.methods.onestep import OneStep
from estimators.methods.plug_in import PlugIn
from estimators.methods.specification import Specification
from estimators.models.newton import WEAK_PENALTY
from fedsim.errors import InputError
from fedsim.study.schema import Learners, Study
from fedsim.study.timeline import timeline_of

_LARGE_SITE = 5000
"""From this size two folds do. Below it they add variance that the influence function misses."""

_KINDS = tuple(Learners.model_fields)


class DataShape(NamedTuple):
    """What the presets take from the sites' descriptions."""

    binary_mediator: bool
    smallest_source: int
    has_blanks_to_impute: bool


def _every(learner: Learner, **others: Learner) -> dict[str, Learner]:
    return dict.fromkeys(_KINDS, learner) | others


_TEXTBOOK = Specification(_every(Glm()))
_GUARDED = replace(
    _TEXTBOOK,
    learners=_every(Glm(WEAK_PENALTY), nested=Glm()),
    stratified=False,
    truncate=True,
    normalize=True,
    discreet=True,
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
            learners=_every(Stepwise(), membership=SPARING_SPLINES),
            folds=5,
            weighted_targeting=True,
            predicted_variance=True,
        ),
    ),
}


def _has_every_default(study: Study) -> bool:
    """The paper's presets and the one-shot protocol do without the next three."""
    return study.analysis.preset == "auto" and study.federation.protocol == "full"


def blanks_are_imputed(study: Study) -> bool:
    chosen = study.analysis.blanks
    return chosen == "impute" if chosen else _has_every_default(study)


def small_sites_are_pooled(study: Study) -> bool:
    chosen = study.analysis.small_sites
    return chosen == "pool" if chosen else _has_every_default(study)


def missed_depend_on_outcome(study: Study) -> bool:
    """Whether the chance of having a mediator may depend on what happened later."""
    chosen = study.analysis.missing_mediators
    return chosen == "by_outcome" if chosen else _has_every_default(study)


def rounds_are_merged(study: Study) -> bool:
    """The paper's presets take the paper's rounds, one for each step, wherever it has them."""
    return study.analysis.preset == "auto" or study.has_visits


def scales_are_tamed(study: Study) -> bool:
    """A learner that the study names gets its columns as they are, but for their standard score."""
    return study.analysis.preset == "auto" and not any(spec for _, spec in study.learners)


def build_specifications(
    study: Study, chosen: dict[str, Learner], shape: DataShape
) -> tuple[Specification, ...]:
    """One for the parametric estimators, and one for each split of the other two; and all those
    again for each imputation."""
    analysis = study.analysis
    chain = timeline_of(study).chain
    beyond_paper = chain.has_visits or chain.competing  # so Algorithm 2 does not apply
    parametric, efficient = (
        replace(
            preset,
            chain=chain,
            weighted_targeting=preset.weighted_targeting or beyond_paper,
            truncate=preset.truncate if analysis.truncate is None else analysis.truncate,
            censoring_at_horizon=analysis.ipcw == "printed" and Ipcw.name in analysis.estimators,
        )
        for preset in _PRESETS[analysis.preset]
    )
    fixed = {k: v for k, v in chosen.items() if isinstance(v, Glm) and v.is_parametric}
    if "nested" in fixed:
        fixed["nested"] = replace(fixed["nested"], penalty=0.0)
    parametric = replace(parametric, learners={**parametric.learners, **fixed})
    efficient = _with_choices(efficient, study, chosen, shape)
    if study.federation.protocol == "oneshot":
        return (replace(efficient, estimators=(OneShot(),), predicted_variance=False),)
    asked = tuple(each for each in FULL_PROTOCOL if each.name in analysis.estimators)
    if chain.has_visits:
        asked = tuple(PlugIn() if each.name == PlugIn.name else each for each in asked)
    specs = [replace(parametric, estimators=asked)]
    if parametric != efficient:
        others = tuple(each for each in asked if not each.parametric)
        if others and efficient.predicted_variance:  # which is taken at the one-step's fits
            others = tuple(dict.fromkeys((OneStep(), *others)))
        specs = [replace(parametric, estimators=tuple(each for each in asked if each.parametric))]
        specs += [replace(efficient, estimators=others, split=n) for n in range(analysis.repeats)]
    imputations = range(analysis.imputations if shape.has_blanks_to_impute else 1)
    used = (replace(spec, imputation=n) for n in imputations for spec in specs if spec.estimators)
    return tuple(replace(spec, number=number) for number, spec in enumerate(used))


def _with_choices(
    preset: Specification, study: Study, chosen: dict[str, Learner], shape: DataShape
) -> Specification:
    """The default learners need no folds. A study that names one, or repeats splits, has them."""
    analysis = study.analysis
    learners = {**preset.learners, **chosen}
    needs_folds = analysis.repeats > 1 or bool(chosen)
    folds = (
        min(preset.folds, 2 if shape.smallest_source >= _LARGE_SITE else 5) if needs_folds else 1
    )
    density = shape.binary_mediator and "nested" not in chosen
    adaptive = all(isinstance(learners[kind], Stepwise) for kind in ("hazard", "mediator"))
    # A sampling weight may depend on the outcome, and its square then has no prediction.
    is_sampled = study.variables.sampling_weight is not None
    spec = replace(
        preset,
        learners=learners,
        folds=analysis.folds or folds,
        mediator_density=density and (analysis.preset == "auto" or "mediator" in chosen),
        predicted_variance=preset.predicted_variance and adaptive and not is_sampled,
    )
    if "mediator" in chosen and not spec.mediator_density:
        raise InputError(
            "`learners.mediator` models one binary mediator, in place of `learners.nested`. "
            "Keep one of the two; with other mediators keep `nested`."
        )
    if analysis.repeats > 1 and spec.folds == 1:
        raise InputError(
            "`analysis.repeats` needs folds to repeat: set `analysis.folds` to 2 or more."
        )
    return spec
