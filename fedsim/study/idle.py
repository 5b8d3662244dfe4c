"""The settings of a study that can have no effect, given its others. Each is warned of by name."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from estimators.methods.catalogue import ESTIMATORS
from estimators.methods.ipcw import Ipcw
from fedsim.study.columns import derivations_of
from fedsim.study.defaults import PRIVATE_ANALYSIS, WITHOUT_TARGET
from fedsim.study.presets import blanks_are_imputed
from fedsim.study.schema import Analysis, Learners, Study
from fedsim.tables.labels import fold


class IdleSetting(NamedTuple):
    """`key` is dotted, and `reason` a clause."""

    key: str
    reason: str

    def __str__(self) -> str:
        return f"`{self.key}` has no effect, since {self.reason}."


OPTIMIZER_KEYS = tuple(
    f"federation.{key}"
    for key in (
        "optimizer",
        "step",
        "epochs",
        "penalty",
        "tolerance",
        "max_iterations",
        "participation",
    )
)
_FOR_ANY_PROTOCOL = ("level", "seed")  # keys of [analysis]


def idle_settings(study: Study) -> Iterator[IdleSetting]:
    """Those that follow from the study alone. A setting at its default is never one."""
    rules = _of_plugin(study) if "protocol" in study.federation.plugins else _of_mediation(study)
    for applies, reason, keys in (*rules, *_of_any_study(study)):
        if applies:
            yield from changed_among(study, keys, reason)
    yield from _unused_derivations(study)


def changed_among(study: Study, keys: Iterable[str], reason: str) -> Iterator[IdleSetting]:
    for key in keys:
        section, _, name = key.partition(".")
        table = getattr(study, section)
        default = type(table).model_fields[name].default
        if section == "analysis" and study.privacy.epsilon is not None:
            default = PRIVATE_ANALYSIS.get(name, default)
        if section == "analysis" and not (
            study.data.targets or "protocol" in study.federation.plugins
        ):
            default = WITHOUT_TARGET.get(name, default)
        if getattr(table, name) != default:
            yield IdleSetting(key, reason)


def _unused_derivations(study: Study) -> Iterator[IdleSetting]:
    used = derivations_of(study)
    for name in study.derive:
        if fold(name) not in map(fold, used):
            yield IdleSetting(f"derive.{name}", "that column has no role under [variables]")


class _IdleRule(NamedTuple):
    applies: bool
    reason: str
    keys: Sequence[str]


def _of_plugin(study: Study) -> Iterator[_IdleRule]:
    keys = [f"analysis.{key}" for key in Analysis.model_fields if key not in _FOR_ANY_PROTOCOL]
    keys += [f"learners.{key}" for key in Learners.model_fields]
    yield _IdleRule(True, "a plug-in protocol has methods of its own", [*keys, *OPTIMIZER_KEYS])


def _of_mediation(study: Study) -> Iterator[_IdleRule]:
    analysis = study.analysis
    is_one_shot = study.federation.protocol == "oneshot"
    yield _IdleRule(
        analysis.pooling == "both",
        "all sources serve as one pool, in which every patient counts alike",
        ["analysis.weights", "analysis.borrow", "analysis.small_sites"],
    )
    yield _IdleRule(len(study.visits) < 2, "there is no second visit", ["analysis.history"])
    yield _IdleRule(
        is_one_shot or Ipcw.name not in analysis.estimators,
        "that estimator is not used",
        ["analysis.ipcw"],
    )
    yield _IdleRule(
        not is_one_shot and all(ESTIMATORS[name].parametric for name in analysis.estimators),
        "parametric estimators are not cross-fitted",
        ["analysis.folds", "analysis.repeats"],
    )
    yield _IdleRule(is_one_shot, "the one-shot protocol has one split", ["analysis.repeats"])
    yield _IdleRule(
        not blanks_are_imputed(study), "blanks are not imputed", ["analysis.imputations"]
    )
    yield _IdleRule(
        not any(study.learners.model_dump().values()),
        "the study names no learner",
        ["privacy.allow_opaque", "privacy.allow_row_models"],
    )
    yield _IdleRule(
        study.federation.optimizer not in ("fedavg", "scaffold"),
        "it belongs to the optimizers fedavg and scaffold",
        ["federation.step", "federation.epochs"],
    )
    yield _IdleRule(
        bool(study.data.outcome_sources and study.data.mediator_sources),
        "each role lists its own sources",
        ["data.sources"],
    )


def _of_any_study(study: Study) -> Iterator[_IdleRule]:
    is_private = study.privacy.epsilon is not None
    links = [study.network, *study.network.sites.values()]
    yield _IdleRule(
        study.followup.landmark is None and not study.variables.visits,
        "there is no `followup.landmark`",
        ["followup.early_events"],
    )
    yield _IdleRule(
        study.federation.backend == "local",
        "the sites run in this process",
        ["federation.address", "data.nodes"],
    )
    yield _IdleRule(
        not is_private, "there is no `privacy.epsilon`", ["privacy.bounds", "privacy.levels"]
    )
    yield _IdleRule(is_private, "noise takes the place of a smallest cell", ["privacy.min_cell"])
    yield _IdleRule(
        not any(link.straggler_rate for link in links),
        "no site has a `straggler_rate`",
        ["network.straggler_delay"],
    )
    yield _IdleRule(
        not any(link.crash_round for link in links),
        "no site has a `crash_round`",
        ["network.restarts"],
    )
