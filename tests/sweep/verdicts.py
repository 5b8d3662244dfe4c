"""Running one case, and all that can be wrong with its outcome."""

import re
import tempfile
import tomllib
import traceback
import warnings
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

import numpy as np

import fedsim
from fedsim.study.loading import load_study, merge
from fedsim.study.schema import Study

from tests.sweep.law import TRUTH_ERROR, truth

_FAR = 5  # standard errors
_PLOTS = ("forest", "pairs", "curves", "sensitivity", "subgroups", "balance", "mediators")


class Kind(StrEnum):
    """The worst first. All before `FAR_BUT_WARNED` are faults."""

    INTERNAL_ERROR = "internal error"
    NOT_FINITE = "not finite"
    INCONSISTENT = "inconsistent"
    FAR = "far from the truth, without a warning"
    IGNORED = "option ignored"
    UNCLEAR_REFUSAL = "unclear refusal"
    STOPPED_BY_A_THIN_PART = "stopped by a thin part"
    BAD_ADVICE = "advice that cannot be followed"
    PYTHON_WARNING = "Python warning"
    FAR_BUT_WARNED = "far from the truth, beside a warning"
    CLEAR_REFUSAL = "clear refusal"
    FINE = "fine"

    @property
    def is_fault(self):
        return list(Kind).index(self) < list(Kind).index(Kind.FAR_BUT_WARNED)


class Verdict(NamedTuple):
    kind: Kind
    detail: str


def analyse(case):
    """With a tight budget, it takes the smallest that the refusal names."""
    try:
        return fedsim.analyze(case.tables, study=case.study)
    except fedsim.InputError as error:
        least = re.search(r"smallest budget.*? is (\d+)", str(error))
        if case.options["max_rounds"] != "tight" or not least:
            raise
        if any(_advice(case, str(error))):
            raise
        case.study["federation"]["max_rounds"] = int(least[1])
    return fedsim.analyze(case.tables, study=case.study)


def judge(case, with_files=False):
    """The verdicts, worst first, and the result if there is one."""
    verdicts, result = [], None
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            result = analyse(case)
            verdicts += _of_numbers(case, result)
            verdicts += _of_options(case, result)
            verdicts += _advice(case, " ".join(result.warnings))
            if with_files:
                verdicts += _of_files(result)
        verdicts += {Verdict(Kind.PYTHON_WARNING, f"{x.message} {x.filename}") for x in caught}
    except Exception as error:
        if isinstance(error, fedsim.FedsimError) and result is None:
            verdicts += _of_refusal(case, error)
        else:
            verdicts.append(Verdict(Kind.INTERNAL_ERROR, traceback.format_exc(-3)))
    ranked = sorted(verdicts, key=lambda verdict: list(Kind).index(verdict.kind))
    return ranked or [Verdict(Kind.FINE, "")], result


def _of_refusal(case, error):
    text = str(error)
    lines = [line for line in text.splitlines() if line.startswith("- ")]
    names_a_cause = re.search(r"`[\w.]+|'[\w=]+'|\bS\d+\b|\bT\b", text)
    if re.search(r"[A-Z]\w+Error|Traceback|internal|masks", text):
        yield Verdict(Kind.INTERNAL_ERROR, text)
    elif "bootstrap" in text or _is_thin_and_unforeseen(case, error):
        yield Verdict(Kind.STOPPED_BY_A_THIN_PART, text)
    elif not names_a_cause or len(set(lines)) < len(lines) or not text.endswith("."):
        yield Verdict(Kind.UNCLEAR_REFUSAL, text)
    else:
        yield Verdict(Kind.CLEAR_REFUSAL, text)
    yield from _advice(case, text)


def _is_thin_and_unforeseen(case, error):
    """`check` cannot know that a site will be lost, and spends no budget on counting. A limit on
    rounds holds even where a thin site makes the analysis begin again."""
    if "`federation.max_rounds`" in str(error):
        return False
    is_thin = re.search(r"too few|fewer than|enough patients", str(error).split("Warnings")[0])
    if not is_thin or case.options["network"] == "lost" or case.options["epsilon"]:
        return isinstance(error, fedsim.DisclosureError) and not is_thin
    return not fedsim.check(case.tables, study=case.study).problems


def _advice(case, text):
    """Each `section.key = value` that is advised must change the study, and leave it valid."""
    setting = rf"`((?:{'|'.join(Study.model_fields)})\.\w+ = [^`]+)`"
    causes = r"(?:no effect|does not support|With)[^.`]*`[^`]*`"
    for line in set(re.findall(setting, re.sub(causes, "", text))):
        try:
            followed = load_study(merge(case.study, tomllib.loads(line)), {})
        except fedsim.InputError as error:
            yield Verdict(Kind.BAD_ADVICE, f"{line}: {error}")
            continue
        if followed.model_dump() == load_study(case.study, {}).model_dump():
            yield Verdict(Kind.BAD_ADVICE, f"{line} is set already")


def _of_numbers(case, result):
    events = [result, result.competing()] if case.options["competing"] else [result]
    for competing, own in enumerate(events):
        yield from _not_finite(own)
        yield from _inconsistent(own)
        yield from _far(case, own, bool(competing))


def _not_finite(result):
    tables = [
        result.tidy(),
        result.pairs(),
        result.curves(),
        result.subgroups(),
        result.mediators(),
    ]
    for table in tables:
        if not np.isfinite(table[["estimate", "se", "lower", "upper"]].to_numpy(float)).all():
            yield Verdict(Kind.NOT_FINITE, f"a table of {', '.join(table.columns)}")
    if found := re.search(r".{0,60}\b(nan|inf|None)\b.{0,30}", result.summary()):
        yield Verdict(Kind.NOT_FINITE, f"the summary: {found[0]}")
    if found := re.search(r".{0,60}\b(nan|inf)\b", repr(result.document)):
        yield Verdict(Kind.NOT_FINITE, f"the document: {found[0]}")
    for table in ("heterogeneity", "sensitivity", "population", "baseline", "benchmarks"):
        getattr(result, table)()


def _inconsistent(result):
    document = result.document
    sums = [
        ("total", "nie1", "nde0"),
        ("total", "nie0", "nde1"),
        ("nie1", "nie1_first", "nie1_second"),
    ]
    for estimator, entry in document["estimators"].items():
        means = {name: effect["estimate"] for name, effect in entry["effects"].items()}
        for whole, first, second in sums:
            gap = means.get(whole, np.nan) - means.get(first, np.nan) - means.get(second, np.nan)
            if abs(gap) > 1e-9:
                yield Verdict(Kind.INCONSISTENT, f"{estimator}: {whole} is not its parts' sum")
        parts = result.mediators().query("estimator == @estimator").groupby("effect").estimate.sum()
        if any(abs(whole - means[name]) > 1e-9 for name, whole in parts.items()):
            yield Verdict(Kind.INCONSISTENT, f"{estimator}: the mediators' parts do not add up")
        for name, effect in entry["effects"].items():
            of_pairs = np.array(effect["pairs"])
            for role in document["roles"]:
                of_pairs = np.tensordot(document["source_weights"][role], of_pairs, 1)
            of_curve = effect.get("over_time", {"estimate": [means[name]]})["estimate"][-1]
            low, high = effect["ci"]
            if not np.allclose([of_pairs, of_curve], means[name], rtol=0, atol=1e-8):
                yield Verdict(Kind.INCONSISTENT, f"{estimator}, {name}: not its pairs or its curve")
            if not (effect["se"] > 0 and low < means[name] < high):
                yield Verdict(Kind.INCONSISTENT, f"{estimator}, {name}: interval {low} to {high}")


def _far(case, result, competing):
    options, target = case.options, case.target
    horizon, whole = int(result.document["horizon"]), truth(options, target.x, competing)
    tidy, curves, subgroups = result.tidy(), result.curves(), result.subgroups()
    subgroups = subgroups[subgroups.effect.isin(whole)].copy()  # without the mediators' parts
    tidy["truth"] = [whole[effect][horizon] for effect in tidy.effect]
    curves["truth"] = [whole[row.quantity][int(row.time)] for row in curves.itertuples()]
    subgroups["truth"] = np.nan
    for (variable, level), rows in subgroups.groupby(["variable", "level"]):
        inside = target.x[target[variable].astype(str).str.lower() == level.lower()]
        if len(inside):
            own = truth(options, inside, competing)
            subgroups.loc[rows.index, "truth"] = [own[effect][horizon] for effect in rows.effect]
    kind = Kind.FAR_BUT_WARNED if result.document["serious_warnings"] else Kind.FAR
    for table in (tidy, curves, subgroups):
        errors = (table.estimate - table.truth).abs() / np.hypot(table.se, TRUTH_ERROR)
        if errors.max() > _FAR:
            yield Verdict(kind, f"{errors.max():.1f} SE: {table.loc[errors.idxmax()].to_dict()}")


def _of_options(case, result):
    options, asked, document = case.options, case.study["analysis"], result.document
    tidy, told = result.tidy(), " ".join([*result.warnings, *document["notes"]]).lower()
    budget = case.study["federation"].get("max_rounds", np.inf)
    first_effect = next(iter(next(iter(document["estimators"].values()))["effects"].values()))
    honoured = {
        "estimators": set(asked.get("estimators", tidy.estimator)) == set(tidy.estimator),
        "effects": set(asked.get("effects", tidy.effect)) == set(tidy.effect),
        "level": document["level"] == asked.get("level", 0.95),
        "curves": bool(len(result.curves())) == (options["curves"] and not options["epsilon"]),
        "bootstrap": not options["bootstrap"] or "bootstrap" in first_effect,
        "subgroup": not options["subgroups"] or len(result.subgroups()) > 0,
        "by_mediator": not options["by_mediator"] or len(result.mediators()) > 0,
        "pooling": options["pooling"] not in ("outcome", "both")
        or len(document["outcome_sources"]) == 1,
        "analysis.weights": not options["weights"]
        or options["pooling"] != "both"
        or (options["weights"], options["target"]) == ("size", "all"),  # which is the default
        "epsilon": document["privacy"].get("epsilon") == options["epsilon"],
        "max_rounds": document["communication"]["rounds"] <= budget,
    }
    for option, is_honoured in honoured.items():
        if not is_honoured and option not in told:
            yield Verdict(Kind.IGNORED, option)


def _of_files(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
        loaded, audit = fedsim.Result.load(folder), fedsim.audit(folder)
        if audit.problems or not audit.summary():
            yield Verdict(Kind.INCONSISTENT, f"the audit: {audit.problems}")
        same_covariance = np.allclose(loaded.covariance(), result.covariance(), 1e-9, 1e-15)
        if loaded.document != result.document or not same_covariance:
            yield Verdict(Kind.INCONSISTENT, "what is loaded is not what was saved")
        for plot in _PLOTS:
            with suppress(fedsim.InputError):  # it has nothing to plot
                getattr(loaded, f"plot_{plot}")()
