"""What follows from `privacy.epsilon`: public domains, and much that is refused."""

from collections.abc import Iterator

from estimators.private.marginals import Domain
from fedsim import limits
from fedsim.study.defaults import PRIVATE_ANALYSIS
from fedsim.study.schema import Study
from fedsim.tables.labels import fold, label

_FREE = {"effects", "scale", "weights", "level", "seed"}  # keys of [analysis]
_FREE_FEDERATION = {"backend", "address", "protocol", "max_rounds", "timeout", "retries"}
_UNSUPPORTED_VARIABLES = (
    "later_mediators",
    "visits",
    "competing_value",
    "start_date",
    "id",
    "sampling_weight",
)


def domain_of(study: Study, name: str) -> Domain:
    bounds, levels = (
        {fold(k): v for k, v in x.items()} for x in (study.privacy.bounds, study.privacy.levels)
    )
    if fold(name) in levels:
        return Domain(name, levels=tuple(map(label, levels[fold(name)])))
    low, high = bounds[fold(name)]
    return Domain(name, float(low), float(high))


def privacy_problems(study: Study) -> Iterator[str]:
    if study.privacy.epsilon is None:
        if study.privacy.delta is not None:
            yield "`privacy.delta` gives no privacy without `privacy.epsilon`; set that too"
        return
    if refused := list(_unsupported(study)):
        them = "it" if len(refused) == 1 else "them"
        yield f"`privacy.epsilon` does not support {', '.join(refused)} as set; remove {them}"
    yield from _of_domains(study)


def _unsupported(study: Study) -> Iterator[str]:
    for section, free, own in (
        ("analysis", _FREE, PRIVATE_ANALYSIS),
        ("federation", _FREE_FEDERATION, {}),
    ):
        table = getattr(study, section)
        for key, field in type(table).model_fields.items():
            if key not in free and getattr(table, key) != own.get(key, field.default):
                yield f"`{section}.{key}`"
    if study.federation.protocol == "oneshot":
        yield "`federation.protocol`"
    if study.followup.early_events == "include" and study.followup.landmark:
        yield "`followup.early_events`"
    yield from (
        f"`variables.{key}`" for key in _UNSUPPORTED_VARIABLES if getattr(study.variables, key)
    )
    yield from (f"`data.{key}`" for key in ("row_time", "tables") if getattr(study.data, key))
    if study.derive:
        yield "`derive`"
    yield from (f"`learners.{key}`" for key, spec in study.learners if spec)


def _of_domains(study: Study) -> Iterator[str]:
    privacy = study.privacy
    variables = study.variables
    given = [fold(name) for name in (*privacy.bounds, *privacy.levels)]
    if lacking := [name for name in variables.features if fold(name) not in given]:
        yield (
            f"`privacy.epsilon` needs the public range or levels of {', '.join(lacking)}; under "
            f"[privacy] add `bounds.{lacking[0]} = [LOW, HIGH]` or `levels.{lacking[0]} = [0, 1]`, "
            "or the like"
        )
    for name in (*privacy.bounds, *privacy.levels):
        if given.count(fold(name)) > 1:
            yield f"'{name}' has two entries in `privacy.bounds` and `privacy.levels`; keep one"
    for name, (low, high) in privacy.bounds.items():
        if not low < high:
            yield f"`privacy.bounds.{name}` must be [LOW, HIGH], with the lower first"
        if fold(name) in map(fold, variables.categorical):
            yield f"'{name}' is categorical; give it `privacy.levels` in place of `privacy.bounds`"
    for name, levels in privacy.levels.items():
        if not 2 <= len(set(map(label, levels))) == len(levels) <= limits.CATEGORIES:
            yield f"`privacy.levels.{name}` must list 2 to {limits.CATEGORIES} different levels"
        is_mediator = fold(name) in map(fold, variables.mediators)
        if is_mediator and len(levels) > 2 and "protocol" not in study.federation.plugins:
            yield (
                f"`privacy.epsilon` supports binary and continuous mediators, and '{name}' has "
                f"{len(levels)} levels; merge them with `recode`, or give it `privacy.bounds`"
            )
