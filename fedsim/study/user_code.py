"""Making the objects that a study names as "file.py:Name" or "package.module:Name"."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fedsim.errors import InputError
from fedsim.study.schema import FederationSettings, Learners, Study
from fedsim.study.specs import LearnerSpec, PluginSpec
from fedsim.usercode.modules import import_object


def with_instances(study: Study) -> Study:
    """The study with an object for each name, so that no other process has to find the file."""
    learners = {kind: spec and _with_learner(spec) for kind, spec in study.learners}
    plugins = {key: with_instance(spec) for key, spec in study.federation.plugins.items()}
    return study.model_copy(
        update={
            "learners": study.learners.model_copy(update=learners),
            "federation": study.federation.model_copy(update=plugins),
        }
    )


def with_instance(spec: PluginSpec) -> PluginSpec:
    if spec.instance is not None:
        return spec
    return spec.model_copy(update={"instance": _make(spec.plugin, spec.params)})


def without_instances(study: Study) -> Study:
    """The study as plain data, which can be passed on without importing a user's code."""
    learners = Learners(**study.learners.model_dump())
    federation = FederationSettings(**study.federation.model_dump())
    return study.model_copy(update={"learners": learners, "federation": federation})


def instances_in(study: Study) -> Iterator[tuple[str, Any]]:
    """Each object of the user's, with the words that name it in the study."""

    yield from ((spec.plugin, spec.instance) for spec in study.federation.plugins.values())
    for _, spec in study.learners:
        for each in spec.with_candidates() if spec else ():
            if each.instance is not None:
                yield str(each.estimator), each.instance


def _with_learner(spec: LearnerSpec) -> LearnerSpec:
    if spec.candidates:
        return spec.model_copy(update={"candidates": list(map(_with_learner, spec.candidates))})
    if spec.kind != "custom" or spec.instance is not None:
        return spec
    if spec.estimator is None:
        raise InputError('A custom learner needs `estimator = "package.module:Class"`.')
    return spec.model_copy(update={"instance": _make(spec.estimator, spec.params)})


def _make(reference: str, params: Mapping[str, Any] | None) -> Any:
    try:
        return import_object(reference, Path.cwd())(**(params or {}))
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot make '{reference}': {error}. Check `params`.") from None
